# Dataflow, with one L4 GPU and one copy of the model on each worker.
# Fill in the three commented lines, or pass them as flags.

# output: gs://my-bucket/corpus
model: paper
device: cuda
precision: float32
# Each of a worker's two threads fetches and decodes this many recordings ahead of the GPU.
fetch_threads: 3

beam:
  runner: DataflowRunner
  # project: my-project
  # region: us-central1
  machine_type: g2-standard-8
  max_num_workers: 8
  dataflow_service_options:
    - worker_accelerator=type:nvidia-l4;count:1;install-nvidia-driver:latest
  # An image built from the Dockerfile spares each worker the installation of torch:
  # sdk_container_image: IMAGE
