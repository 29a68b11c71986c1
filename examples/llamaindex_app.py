"""A LlamaIndex app: OpenInference makes the spans, and ragtrace turns them into trace lines.

pip install llama-index openinference-instrumentation-llama-index
python examples/llamaindex_app.py    # uses the models in LlamaIndex's Settings: OpenAI's, by default
ragtrace score traces/
"""

from llama_index.core import VectorStoreIndex
from llama_index.core.schema import TextNode

import ragtrace

PASSAGES = {
    "leave#1": "Staff get 24 days of leave a year.",
    "leave#2": "Unused leave expires on 31 March.",
    "travel#1": "Train tickets are refunded within two weeks.",
}

ragtrace.configure(traces="traces/", config_id="llamaindex", capture="context", instrument=["llama_index"])

# Nodes get random ids unless you give your own, and a golden set needs ids that outlive the index.
index = VectorStoreIndex([TextNode(id_=id, text=text) for id, text in PASSAGES.items()])
engine = index.as_query_engine(similarity_top_k=2)


def ask(question):
    return str(engine.query(question))


if __name__ == "__main__":
    print(ask("How many days of leave do I get?"))
