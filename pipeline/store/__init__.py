"""Results on disk: shards while a study runs, gathered into results.nc when it ends."""

from pipeline.store.reading import open_results, study_folders

__all__ = ["open_results", "study_folders"]
