"""From batches in any order to sorted blocks, in bounded memory."""
