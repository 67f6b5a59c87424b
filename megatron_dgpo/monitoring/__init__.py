"""What a live run says: metrics, progress, TensorBoard, and Weights & Biases."""
