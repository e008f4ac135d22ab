"""A stand-in for Schema Registry's read routes. The real one is not on Maven Central."""

import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO

import fastavro

FIELDS = [
    {"name": "y", "type": ["null", "double"]},
    {"name": "x", "type": {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}},
    {"name": "g", "type": "string"},
]
AVRO = {"type": "record", "name": "Observation", "fields": FIELDS}
GUID = uuid.UUID(int=77)
_SCHEMAS = {
    "/schemas/ids/1": {"schema": json.dumps(AVRO)},
    f"/schemas/guids/{GUID}": {"schema": json.dumps(AVRO), "schemaType": "AVRO"},
    "/schemas/ids/2": {"schema": '{"type": "object"}', "schemaType": "JSON"},
}


class FakeRegistry:
    def __init__(self):
        registry, self.down = self, False

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                status, content = 200, _SCHEMAS.get(self.path.partition("?")[0])
                if registry.down:
                    status, content = 503, {"error_code": 50301, "message": "down"}
                elif content is None:
                    status, content = 404, {"error_code": 40403, "message": "Schema not found"}
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(content).encode())

            def log_message(self, *args):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()


def avro_body(record):
    fastavro.schemaless_writer(buffer := BytesIO(), AVRO, record)
    return buffer.getvalue()


def framed(schema_id, body):
    return b"\0" + schema_id.to_bytes(4, "big") + body
