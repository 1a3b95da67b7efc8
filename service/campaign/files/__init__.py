"""A campaign on disk: ``campaign.toml``, and the recordings and matrices that it names."""
