"""Reports on a running job: its metrics, its progress lines, TensorBoard, and Weights & Biases."""
