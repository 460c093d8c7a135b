"""What is stored or signed: bundles and their graphs, decision logs and offer tokens."""
