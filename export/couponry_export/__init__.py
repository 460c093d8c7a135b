"""What live traffic left behind: the decision log, joined with the ledger."""
