"""Kafka's messages, to columns of records.

Start with `decoder.py`. A message can be read in two ways, which must agree:

- The plain reading decodes it with a library, into Python objects. `message.py` does that for JSON.
- The scanner takes the wanted fields straight from its bytes, and is faster. It needs a plan for
  each schema, and leaves any message that it is unsure of to the plain reading.

So the modules for Avro, Protobuf, JSON Schema and Kafka Connect each have two halves: one reads a
message plainly, and the other makes a plan that has the scanner do the same.
"""
