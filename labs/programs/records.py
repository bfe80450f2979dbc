"""Builds records, writes them as JSON, and reads them back."""

import json

total = 0
for _ in range(4):
    records = [{"id": number, "name": f"user{number}", "tags": ["a" * (number % 30)] * 3} for number in range(30_000)]
    total += len(json.loads(json.dumps(records)))
print(total)
