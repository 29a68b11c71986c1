"""A cache of requests and their scores under `.ragtrace/`, which reads only what is new."""
