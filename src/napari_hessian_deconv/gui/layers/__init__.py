"""Reading napari's layers and viewer, and making layers that match them."""
