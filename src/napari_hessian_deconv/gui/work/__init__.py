"""What runs on worker threads. It sees arrays and a `Request`, never a layer."""
