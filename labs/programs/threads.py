"""Two threads pass JSON through a queue to four, which keep the latest few hundred documents."""

import json
import queue
import threading

texts = queue.Queue(64)


def produce() -> None:
    for number in range(1500):
        texts.put(json.dumps({"id": number, "rows": [str(row) * 8 for row in range(20 + number % 40)]}))


def consume() -> None:
    kept = []
    while (text := texts.get()) is not None:
        kept.append(json.loads(text))
        if len(kept) > 300:
            del kept[:150]


producers = [threading.Thread(target=produce) for _ in range(2)]
consumers = [threading.Thread(target=consume) for _ in range(4)]
for thread in producers + consumers:
    thread.start()
for thread in producers:
    thread.join()
for _ in consumers:
    texts.put(None)
for thread in consumers:
    thread.join()
