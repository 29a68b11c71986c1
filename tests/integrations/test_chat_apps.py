"""Real chat apps, two turns each, against a model server on loopback."""

import json

import pytest
from haystack.dataclasses import ChatMessage as HaystackMessage
from langchain_core.chat_history import InMemoryChatMessageHistory
from langchain_core.documents import Document
from langchain_core.messages import AIMessage, HumanMessage, SystemMessage
from langchain_core.output_parsers import StrOutputParser
from langchain_core.prompts import ChatPromptTemplate, MessagesPlaceholder
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables import RunnablePassthrough
from langchain_core.runnables.history import RunnableWithMessageHistory
from langchain_openai import ChatOpenAI
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from llama_index.core import MockEmbedding, VectorStoreIndex
from llama_index.core.llms import ChatMessage, MockLLM
from llama_index.core.schema import TextNode
from openinference.instrumentation.langchain import LangChainInstrumentor
from opentelemetry.sdk.trace import TracerProvider

import ragtrace
from support import http_server, ids

FIRST, FOLLOW_UP = "How much leave do staff get?", "And contractors?"
CONDENSED = "How much leave do contractors get?"
TEXTS = {"staff": "Staff get 24 days of leave a year.", "contractors": "Contractors get no paid leave at all."}
ANSWERS = {FIRST: "24 days.", FOLLOW_UP: "None."}
EARLIER = [{"role": "user", "content": FIRST}, {"role": "assistant", "content": "24 days."}]
CONDENSE = "Make the last question stand alone."


def complete(request, body):
    messages = json.loads(body)["messages"]
    text = CONDENSED if messages[0]["content"] == CONDENSE else ANSWERS[messages[-1]["content"]]
    choice = {"index": 0, "message": {"role": "assistant", "content": text}, "finish_reason": "stop"}
    usage = {"prompt_tokens": 100, "completion_tokens": 10, "total_tokens": 110}
    return (
        200,
        {},
        {"id": "1", "object": "chat.completion", "model": "gpt-4o-mini", "choices": [choice], "usage": usage},
    )


class Handbook(BaseRetriever):
    def _get_relevant_documents(self, query, *, run_manager):
        return [Document(text, id=name) for name, text in TEXTS.items() if name in query]


def graph(model):
    def respond(state):
        messages = state["messages"]
        query = model.invoke([SystemMessage(CONDENSE), *messages]).content if len(messages) > 1 else messages[0].content
        context = Handbook().invoke(query)[0].page_content
        return {"messages": [model.invoke([SystemMessage(context), *messages])]}

    app = StateGraph(MessagesState).add_node(respond).add_edge(START, "respond").compile(InMemorySaver())
    config = {"configurable": {"thread_id": "t1"}, "metadata": {"user_id": "u1"}}
    return lambda text: app.invoke({"messages": [("user", text)]}, config)["messages"][-1].content


def chain(model):
    def prompt(system):
        return ChatPromptTemplate([("system", system), MessagesPlaceholder("chat_history"), ("user", "{input}")])

    condense, memory = prompt(CONDENSE) | model | StrOutputParser(), InMemoryChatMessageHistory()
    search = (lambda given: condense if given["chat_history"] else given["input"]) | Handbook()
    steps = RunnablePassthrough.assign(context=search | (lambda found: found[0].page_content))
    app = RunnableWithMessageHistory(
        steps | prompt("{context}") | model | StrOutputParser(),
        lambda session_id: memory,
        input_messages_key="input",
        history_messages_key="chat_history",
    )
    return lambda text: app.invoke(
        {"input": text}, {"configurable": {"session_id": "t1"}, "metadata": {"session_id": "t1", "user_id": "u1"}}
    )


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("decorated", [False, True])
@pytest.mark.parametrize("build", [graph, chain])
def test_two_turns(traced, build, decorated):
    provider = TracerProvider()
    lines = traced(tracer_provider=provider)
    LangChainInstrumentor().instrument(tracer_provider=provider)
    try:
        with http_server(complete) as url:
            ask = build(ChatOpenAI(model="gpt-4o-mini", base_url=url, api_key="unused"))
            for text in ANSWERS:
                (ragtrace.request(ask) if decorated else ask)(text)
    finally:
        LangChainInstrumentor().uninstrument()
    keys = ("session_id", "user_id", "question", "history", "query_rewrite", "answer", "warnings")
    first, second = (
        (
            *(line.get(key) or None for key in keys),
            ids(line["retrieved_chunks"]),
            ids(line["context_chunks"]),
            line["tokens"]["prompt"],
        )
        for line in lines()
    )
    assert first == ("t1", "u1", FIRST, None, None, "24 days.", None, ["staff"], ["staff"], 100)
    assert second == ("t1", "u1", FOLLOW_UP, EARLIER, CONDENSED, "None.", None, ["contractors"], ["contractors"], 200)


@pytest.mark.parametrize(
    "history",
    [
        [SystemMessage("Be brief."), HumanMessage(FIRST), AIMessage([{"type": "text", "text": "24 days."}])],
        InMemoryChatMessageHistory(messages=[HumanMessage(FIRST), AIMessage("24 days.")]),
        [ChatMessage(FIRST, role="user"), ChatMessage("24 days.", role="assistant")],
        [HaystackMessage.from_user(FIRST), HaystackMessage.from_assistant("24 days.")],
    ],
)
def test_each_frameworks_messages(traced, history):
    lines = traced()
    ragtrace.request(lambda message, history: "None.")(FOLLOW_UP, history)
    assert lines()[0]["history"] == EARLIER


@pytest.mark.parametrize("mode", ["condense_question", "context"])
def test_llamaindex_chats_whose_prompt_has_the_history_as_one_text(traced, mode):
    lines = traced(instrument=["llama_index"])
    index = VectorStoreIndex([TextNode(id_="staff", text=TEXTS["staff"])], embed_model=MockEmbedding(2))
    engine = index.as_chat_engine(mode, llm=MockLLM(2))
    for text in ANSWERS:
        engine.chat(text)
    first, second = lines()
    assert (first.get("history"), first.get("warnings"), second["question"]) == (None, None, FOLLOW_UP)
    if mode == "condense_question":
        assert second["history"] == [EARLIER[0], {"role": "assistant", "content": "text text"}]
    else:
        assert "history was left out" in second["warnings"][0]
