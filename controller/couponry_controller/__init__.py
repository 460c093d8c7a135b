"""The controller: ledger, pacing, the stream to engines and the status page."""
