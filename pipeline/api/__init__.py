"""What `spf.study`, `spf.load` and `spf.infer` need of the pipeline."""
