"""What a running radar keeps on disk: raw recordings and the archive of products."""
