"""Agents of several shapes in LangGraph and LlamaIndex, and a scripted model for them to talk to."""

import asyncio
import json
from typing import TypedDict

PASSAGES = {
    "leave#1": 'Leave policy\nStaff get 24 days of "paid" leave a year, at the café\'s expense.',
    "leave#2": "Unused leave expires on 31 March.",
    "travel#1": "Train tickets are refunded within two weeks.",
    "it#1": "Laptops are replaced every three years.",
}
QUESTION, ANSWER = "How much time off do I get?", "You get 24 days of leave a year [leave#1]."
SEARCHES = ["days of leave", "train tickets"]
GREETING = "Hello! Ask me about the handbook."


def vector(text):
    words = ("days", "leave", "rain tickets", "Laptops")
    return [float(word in text) for word in words] if any(word in text for word in words) else [0.0, 0.0, 1.0, 2.0]


def next_message(body):
    prompt = "\n".join(str(message.get("content") or "") for message in body["messages"])
    if "yes or no" in prompt:
        verdict = "yes" if "24 days" in prompt else "no"
        return {"content": json.dumps({"verdict": verdict}) if "response_format" in body else verdict}
    if "Rewrite" in prompt:
        return {"content": SEARCHES[0]}
    if "Route" in prompt:
        return {"content": "chat"}
    if "Action Input" in prompt:
        if "24 days" in prompt:
            return {"content": f"Thought: I can answer now.\nAnswer: {ANSWER}"}
        return {"content": f'Thought: I must search.\nAction: search\nAction Input: {{"input": "{SEARCHES[0]}"}}'}
    done = sum(message["role"] == "tool" for message in body["messages"])
    if body.get("tools") and done < len(SEARCHES):
        tool = body["tools"][0]["function"]
        arguments = json.dumps({next(iter(tool["parameters"]["properties"])): SEARCHES[done]})
        call = {"index": 0, "id": f"c{done}", "type": "function"}
        return {
            "content": "Let me look.",
            "tool_calls": [call | {"function": {"name": "search", "arguments": arguments}}],
        }
    if "Query: train" in prompt:
        return {"content": "Within two weeks."}
    if "Query: days" in prompt:
        return {"content": "It is 24 days."}
    return {"content": GREETING if "Hi there" in prompt else ANSWER}


def model_server(request, body):
    body = json.loads(body)
    if request.path.endswith("/embeddings"):
        return 200, {}, {"data": [{"index": n, "embedding": vector(text)} for n, text in enumerate(body["input"])]}
    message = {"role": "assistant", **next_message(body)}
    usage = {"prompt_tokens": 40, "completion_tokens": 10, "total_tokens": 50}
    choice = {"index": 0, "finish_reason": "tool_calls" if "tool_calls" in message else "stop", "message": message}
    reply = {"id": "c", "object": "chat.completion", "model": "gpt-4o-mini", "choices": [choice], "usage": usage}
    return 200, {}, reply


def langchain_parts(url):
    from langchain_core.vectorstores import InMemoryVectorStore
    from langchain_openai import ChatOpenAI, OpenAIEmbeddings

    embeddings = OpenAIEmbeddings(base_url=url, api_key="dummy", check_embedding_ctx_length=False)
    store = InMemoryVectorStore.from_texts(list(PASSAGES.values()), embeddings, ids=list(PASSAGES))
    return ChatOpenAI(model="gpt-4o-mini", base_url=url, api_key="dummy"), store.as_retriever(search_kwargs={"k": 2})


def in_sequence(*nodes):
    from langgraph.graph import START, StateGraph

    state = TypedDict("state", {"question": str, "documents": list, "draft": str, "verdict": str})  # noqa: UP013
    return StateGraph(state).add_sequence(nodes).add_edge(START, nodes[0].__name__).compile()


def langgraph_react(url):
    """Two searches through a tool that returns JSON."""
    from langgraph.graph import START, MessagesState, StateGraph
    from langgraph.prebuilt import ToolNode, tools_condition

    model, retriever = langchain_parts(url)

    def search(query: str):
        """Search the handbook."""
        return json.dumps([document.page_content for document in retriever.invoke(query)[:1]])

    graph = StateGraph(MessagesState).add_node("tools", ToolNode([search]))
    graph.add_node("agent", lambda state: {"messages": [model.bind_tools([search]).invoke(state["messages"])]})
    graph.add_edge(START, "agent").add_edge("tools", "agent").add_conditional_edges("agent", tools_condition)
    graph.compile().invoke({"messages": [("user", QUESTION)]})


def langgraph_structured_grader(url):
    """Graders with structured output before and after, and a state whose keys say nothing."""
    from pydantic import BaseModel

    class Grade(BaseModel):
        verdict: str

    model, retriever = langchain_parts(url)
    grader = model.with_structured_output(Grade)

    def one(state):
        found = retriever.invoke(SEARCHES[0])
        return {"documents": [d for d in found if grader.invoke(f"Useful, yes or no? {d}").verdict == "yes"]}

    def two(state):
        return {"draft": model.invoke(f"{state['documents']}\n{state['question']}").text}

    def three(state):
        return {"verdict": grader.invoke(f"Grounded, yes or no? {state['documents']} {state['draft']}").verdict}

    in_sequence(one, two, three).invoke({"question": QUESTION})


def langgraph_router(url):
    model, _ = langchain_parts(url)

    def one(state):
        return {"verdict": model.invoke(f"Route to search or chat: {state['question']}").text}

    def two(state):
        return {"draft": model.invoke(state["question"]).text}

    in_sequence(one, two).invoke({"question": "Hi there"})


def llamaindex_agent(url, kind="FunctionAgent", engine=False):
    from llama_index.core import MockEmbedding, VectorStoreIndex
    from llama_index.core.agent import workflow
    from llama_index.core.schema import TextNode
    from llama_index.core.tools import QueryEngineTool, RetrieverTool
    from llama_index.llms.openai import OpenAI

    class Words(MockEmbedding):
        def _get_text_embedding(self, text):
            return vector(text)

        async def _aget_query_embedding(self, text):
            return vector(text)

        _get_query_embedding = _get_text_embedding

    model = OpenAI(model="gpt-4o-mini", api_base=url, api_key="dummy")
    index = VectorStoreIndex([TextNode(id_=name, text=text) for name, text in PASSAGES.items()], embed_model=Words(4))
    if engine:
        tool = QueryEngineTool.from_defaults(index.as_query_engine(model, similarity_top_k=1), name="search")
    else:
        tool = RetrieverTool.from_defaults(index.as_retriever(similarity_top_k=1), name="search")

    async def run():
        await getattr(workflow, kind)(tools=[tool], llm=model, streaming=False).run(QUESTION)

    asyncio.run(run())


def llamaindex_react(url):
    llamaindex_agent(url, "ReActAgent")


def llamaindex_query_engine_tool(url):
    llamaindex_agent(url, engine=True)
