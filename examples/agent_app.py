"""A LangGraph agent that grades what it finds, searches again if nothing is of use, and checks its own answer.

pip install langgraph langchain-openai openinference-instrumentation-langchain
python examples/agent_app.py    # reads OPENAI_API_KEY, and OPENAI_BASE_URL for other servers
ragtrace score traces/
"""

from typing import TypedDict

from langchain_core.documents import Document
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_openai import ChatOpenAI, OpenAIEmbeddings
from langgraph.graph import START, StateGraph

import ragtrace

PASSAGES = {
    "leave#1": "Staff get 24 days of leave a year.",
    "leave#2": "Unused leave expires on 31 March.",
    "travel#1": "Train tickets are refunded within two weeks.",
    "it#1": "Laptops are replaced every three years.",
}

ragtrace.configure(traces="traces/", config_id="agent", capture="context", instrument=["langchain"])

embeddings = OpenAIEmbeddings(model="text-embedding-3-small", check_embedding_ctx_length=False)
store = InMemoryVectorStore.from_texts(list(PASSAGES.values()), embeddings, ids=list(PASSAGES))
retriever = store.as_retriever(search_kwargs={"k": 2})
model = ChatOpenAI(model="gpt-4o-mini")


class State(TypedDict):
    question: str
    rewritten: str
    documents: list[Document]
    generation: str
    grounded: bool


def agrees(prompt):
    return model.invoke(f"Say yes or no. {prompt}").text.lower().startswith("yes")


def search(state):
    return {"documents": retriever.invoke(state.get("rewritten") or state["question"])}


def grade(state):
    prompt = f"Does this passage help with the question?\nQuestion: {state['question']}\n"
    return {"documents": [document for document in state["documents"] if agrees(prompt + document.page_content)]}


def rewrite(state):
    return {"rewritten": model.invoke(f"Rewrite as a search of a staff handbook: {state['question']}").text}


def quote(documents):
    return "\n".join(f"[{document.id}] {document.page_content}" for document in documents)


def generate(state):
    prompt = f"Answer from these passages, and cite them as [id].\n{quote(state['documents'])}"
    return {"generation": model.invoke([("system", prompt), ("user", state["question"])]).text}


def check(state):
    return {"grounded": agrees(f"Is the answer grounded?\n{quote(state['documents'])}\nAnswer: {state['generation']}")}


graph = StateGraph(State).add_sequence([search, grade]).add_sequence([generate, check]).add_node(rewrite)
graph.add_edge(START, "search").add_edge("rewrite", "search")
graph.add_conditional_edges("grade", lambda s: "generate" if s["documents"] or s.get("rewritten") else "rewrite")
agent = graph.compile()


def ask(question):
    return agent.invoke({"question": question})["generation"]


if __name__ == "__main__":
    print(ask("How much time off do I get?"))
