"""What a run tells its user: metrics, TensorBoard and progress."""
