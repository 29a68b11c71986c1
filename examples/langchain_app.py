"""A LangChain app with no decorators: OpenInference makes the spans, and ragtrace turns them into trace lines.

pip install langchain-openai openinference-instrumentation-langchain
python examples/langchain_app.py    # reads OPENAI_API_KEY, and OPENAI_BASE_URL for other servers
ragtrace score traces/
"""

from langchain_core.output_parsers import StrOutputParser
from langchain_core.prompts import ChatPromptTemplate
from langchain_core.runnables import RunnablePassthrough
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_openai import ChatOpenAI, OpenAIEmbeddings

import ragtrace

PASSAGES = {
    "leave#1": "Staff get 24 days of leave a year.",
    "leave#2": "Unused leave expires on 31 March.",
    "travel#1": "Train tickets are refunded within two weeks.",
}

ragtrace.configure(traces="traces/", config_id="langchain", capture="context", instrument=["langchain"])


def quote(documents):
    return "\n".join(f"[{document.id}] {document.page_content}" for document in documents)


# The length check would send token ids in place of text, which not every OpenAI-compatible server takes.
embeddings = OpenAIEmbeddings(model="text-embedding-3-small", check_embedding_ctx_length=False)
store = InMemoryVectorStore.from_texts(list(PASSAGES.values()), embeddings, ids=list(PASSAGES))
prompt = ChatPromptTemplate(
    [("system", "Answer from these passages, and cite them as [id].\n{context}"), ("user", "{question}")]
)
chain = (
    {"context": store.as_retriever(search_kwargs={"k": 2}) | quote, "question": RunnablePassthrough()}
    | prompt
    | ChatOpenAI(model="gpt-4o-mini")
    | StrOutputParser()
)


def ask(question):
    return chain.invoke(question)


if __name__ == "__main__":
    print(ask("How many days of leave do I get?"))
