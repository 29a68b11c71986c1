"""Serve a small Hugging Face model as an OpenAI-compatible endpoint, on this machine only.

    pip install '.[nli,openai]'
    python examples/local_model.py --model google/flan-t5-base --port 8089
    ragtrace draft docs/ --model openai:flan-t5-base --judge-base-url http://127.0.0.1:8089/v1

It is for trying things with no key. For a golden set worth keeping, serve a larger model with Ollama or vLLM.
"""

import argparse
import json
from http.server import BaseHTTPRequestHandler, HTTPServer

from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

MOST_NEW_TOKENS = 96


def serve(name: str, port: int) -> None:
    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModelForSeq2SeqLM.from_pretrained(name)

    def complete(request: dict) -> dict:
        # The model knows no roles, and follows an instruction best when it comes last.
        messages = sorted(request["messages"], key=lambda message: message["role"] == "system")
        prompt = tokenizer("\n\n".join(message["content"] for message in messages), return_tensors="pt")
        limit = min(request.get("max_tokens") or MOST_NEW_TOKENS, MOST_NEW_TOKENS)
        tokens = model.generate(**prompt, max_new_tokens=limit, do_sample=False)[0]
        message = {"role": "assistant", "content": tokenizer.decode(tokens, skip_special_tokens=True)}
        ending = "stop" if tokens[-1] == tokenizer.eos_token_id else "length"
        return {
            "id": "local",
            "object": "chat.completion",
            "model": name,
            "choices": [{"index": 0, "message": message, "finish_reason": ending}],
            "usage": {"prompt_tokens": prompt["input_ids"].shape[1], "completion_tokens": len(tokens) - 1},
        }

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            try:
                status, reply = 200, complete(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            except (KeyError, TypeError, ValueError) as error:
                status, reply = 400, {"error": {"message": f"expected a chat completion request: {error!r}"}}
            body = json.dumps(reply).encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *arguments: object) -> None:
            pass

    class Server(HTTPServer):
        request_queue_size = 64  # requests are answered one at a time

    with Server(("127.0.0.1", port), Handler) as server:
        print(f"http://127.0.0.1:{server.server_port}/v1", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="google/flan-t5-base", help="an encoder-decoder model")
    parser.add_argument("--port", type=int, default=8089, help="0 takes a free one")
    arguments = parser.parse_args()
    serve(arguments.model, arguments.port)
