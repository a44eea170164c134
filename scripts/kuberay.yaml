# One study as a KubeRay RayJob. It has not been run: see docs/how-to/clusters.md.
#
# Build the image from a clone, with `pip install -c constraints.txt ".[kuberay]"`, and with wget,
# which KubeRay's health probes call. Create the volume claim spf-results. Then, with KubeRay 1.6
# or later:
#
#   kubectl apply -f scripts/kuberay.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: spf
spec:
  entrypoint: spf run experiment=sweep_particles executor=cluster out=/results/sweep
  backoffLimit: 3  # each retry has a new cluster, and resumes the study
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token  # Ray requires one, which KubeRay makes and hands to every pod
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # it runs the driver alone
      template:
        spec:
          containers:
            - name: head
              image: &image your-image-with-spf
              env: &settings
                - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              resources:
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts:
                - {name: results, mountPath: /results}
          volumes:
            - name: results
              persistentVolumeClaim: {claimName: spf-results}
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                env: *settings
                resources:
                  limits: {cpu: "4", memory: 8Gi}
