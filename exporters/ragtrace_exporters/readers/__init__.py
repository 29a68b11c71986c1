"""Read the objects that an app handles, by duck typing: no provider's or store's library is imported.

`replies.read_reply` reads what a model returned, through the readers in `providers/`.
`chunks.items_in` and `chunks.read_chunk` read what a retriever returned, through those in `stores/`.
"""
