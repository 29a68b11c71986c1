"""One small RAG app in each framework, traced by `instrument="auto"` alone. A script: it patches its whole process."""

import asyncio
import traceback

import agents
import pydantic_ai
from haystack import Document as HaystackDocument
from haystack import Pipeline
from haystack.components.builders import ChatPromptBuilder
from haystack.components.generators.chat import OpenAIChatGenerator
from haystack.components.retrievers import InMemoryBM25Retriever
from haystack.dataclasses import ChatMessage
from haystack.document_stores.in_memory import InMemoryDocumentStore
from langchain_core.documents import Document
from langchain_core.output_parsers import StrOutputParser
from langchain_core.prompts import ChatPromptTemplate
from langchain_core.retrievers import BaseRetriever
from langchain_core.runnables import RunnableLambda, RunnablePassthrough
from langchain_openai import ChatOpenAI
from llama_index.core import MockEmbedding, VectorStoreIndex
from llama_index.core.schema import TextNode
from llama_index.llms.openai import OpenAI as LlamaOpenAI

import ragtrace

QUESTION, MODEL = "How many days of leave do I get?", "gpt-4o-mini"
PASSAGES = {"leave#1": "Staff get 24 days of leave a year.", "leave#2": "Unused leave expires on 31 March."}
FILLER = {f"other#{n}": f"Ferry {n} sails at six." for n in range(78)}


class Handbook(BaseRetriever):
    def _get_relevant_documents(self, query, *, run_manager):
        return [Document(text, id=name, metadata={"page": 1}) for name, text in (PASSAGES | FILLER).items()]


def chain():
    context = Handbook() | (lambda found: "\n".join(document.page_content for document in found[:2]))
    prompt = ChatPromptTemplate([("system", "{context}"), ("user", "{question}")])
    model = ChatOpenAI(model=MODEL, stream_usage=True)
    return {"context": context, "question": RunnablePassthrough()} | prompt | model | StrOutputParser()


def langchain(question):
    return chain().invoke(question)


def langchain_streamed(question):
    return "".join(chain().stream(question))


def langchain_async(question):
    return asyncio.run(chain().ainvoke(question))


def langchain_in_a_stage(question):
    return ragtrace.generate(langchain)(question)


def langchain_twice(question):
    return chain().batch([question, question])[0]


def model_alone(question):
    return ChatOpenAI(model=MODEL).invoke(question).content


def model_alone_async(question):
    return asyncio.run(ChatOpenAI(model=MODEL).ainvoke(question)).content


def stage_in_a_chain(question):
    reply = ragtrace.generate(lambda asked: model_alone(asked).upper())
    return RunnableLambda(lambda asked: reply(asked)).invoke(question)


def llama_index(question):
    nodes = [TextNode(id_=name, text=text, embedding=[1.0, 1.0 - n]) for n, (name, text) in enumerate(PASSAGES.items())]
    index = VectorStoreIndex(nodes, embed_model=MockEmbedding(embed_dim=2))
    return str(index.as_query_engine(llm=LlamaOpenAI(model=MODEL)).query(question))


def haystack(question):
    store = InMemoryDocumentStore()
    store.write_documents([HaystackDocument(id=name, content=text) for name, text in PASSAGES.items()])
    template = [ChatMessage.from_user("{% for d in documents %}{{ d.content }}\n{% endfor %}\n{{ question }}")]
    pipeline = Pipeline()
    pipeline.add_component("search", InMemoryBM25Retriever(store))
    pipeline.add_component("prompt", ChatPromptBuilder(template, required_variables="*"))
    pipeline.add_component("model", OpenAIChatGenerator(model=MODEL))
    pipeline.connect("search.documents", "prompt.documents")
    pipeline.connect("prompt.prompt", "model.messages")
    return pipeline.run({"search": {"query": question}, "prompt": {"question": question}})["model"]["replies"][0].text


@ragtrace.retrieve
def search(query: str) -> list[dict[str, str]]:
    """Search the handbook."""
    return [{"id": name, "text": text} for name, text in PASSAGES.items()]


def openai_agents(question):
    agent = agents.Agent(name="handbook", model=MODEL, tools=[agents.function_tool(search)])
    return asyncio.run(agents.Runner.run(agent, question)).final_output


def pydantic_agent(question):
    return asyncio.run(pydantic_ai.Agent(f"openai-chat:{MODEL}", tools=[search]).run(question)).output


if __name__ == "__main__":
    agents.set_trace_processors([])  # by default it uploads its traces to OpenAI
    agents.set_default_openai_api("chat_completions")
    chains = (langchain, langchain_streamed, langchain_async, langchain_in_a_stage, langchain_twice)
    models = (model_alone, model_alone_async, stage_in_a_chain)
    for app in (*chains, *models, llama_index, haystack, openai_agents, pydantic_agent):
        for how, ask in (("bare", app), ("decorated", ragtrace.request(app))):
            ragtrace.configure(traces=f"{app.__name__}-{how}.jsonl", capture="context", instrument="auto")
            try:
                ask(QUESTION)
            except Exception:
                traceback.print_exc()
