"""Start the service, send it traffic, shadow a worse candidate, and show the regression.

pip install fastapi uvicorn httpx
python examples/service/run.py [--out service-report]
"""

import argparse
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx

HERE = Path(__file__).resolve().parent
QUESTIONS = [
    "What happened to the payments service recently?",
    "Why was the login page slow?",
    "Did the search service return stale results lately?",
    "What happened to the export job recently?",
    "Did the mobile app ever gain offline drafts?",
    "How are passwords reset?",
    "What happened to the legacy uploader?",
    "What is the lunch menu?",
]


def send_traffic(client):
    for number, question in enumerate(QUESTIONS * 5):
        reply = client.post("/ask", json={"question": question}).raise_for_status()
        if number % 3 == 0:
            rating = "down" if "could not find" in reply.text else "up"
            client.post("/feedback", json={"trace_id": reply.headers["X-Trace-Id"], "rating": rating})


def ragtrace(*arguments):
    print("\n$ ragtrace", *arguments, flush=True)
    return subprocess.run([sys.executable, "-m", "ragtrace_evaluator", *map(str, arguments)], cwd=HERE).returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("service-report"))
    out = parser.parse_args().out.resolve()
    traces = out / "traces"
    os.environ["TRACES"] = str(traces)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    command = [
        sys.executable,
        "-m",
        "uvicorn",
        "app:app",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--log-level",
        "error",
    ]
    with (
        subprocess.Popen(command, cwd=HERE) as server,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as client,
    ):
        try:
            while server.poll() is None:
                try:
                    client.get("/docs")
                    break
                except httpx.ConnectError:
                    time.sleep(0.1)
            send_traffic(client)
        finally:
            server.terminate()

    ragtrace(
        "monitor",
        traces,
        "--histogram",
        "fallback_level",
        "--by",
        "intent",
        "--by",
        "date_hint_days_used",
        "--out",
        out,
    )
    code = ragtrace(
        "shadow",
        "app:candidate",
        "--config-id",
        "v2",
        "--traces",
        traces,
        "--once",
        "--gate",
        "gate.yaml",
        "--out",
        out / "shadow",
    )
    sys.exit(0 if code == 1 else "the shadow run should have failed its gate")


if __name__ == "__main__":
    main()
