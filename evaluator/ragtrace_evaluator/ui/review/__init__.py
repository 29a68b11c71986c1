"""/review: label answers, and write the golden set, by keyboard."""
