"""What a request with several model calls asked, answered and showed to the model that answered."""
