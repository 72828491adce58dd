"""One block's arithmetic. This layer knows arrays only."""
