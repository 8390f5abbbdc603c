"""Runs a Keystone for tests, and fills in what its bootstrap leaves out."""

import json
import sys
import urllib.request
import wsgiref.simple_server


def serve(port):
    from keystone.server import wsgi

    del sys.argv[1:]  # Keystone would parse them
    application = wsgi.initialize_public_application()
    wsgiref.simple_server.WSGIServer.request_queue_size = 128
    wsgiref.simple_server.make_server("127.0.0.1", int(port), application).serve_forever()


def populate(url, password, swift):
    """Registers Swift, and prints a new application credential as ID:SECRET."""
    headers = {"Content-Type": "application/json"}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def post(path, kind, **fields):
        request = urllib.request.Request(url + path, json.dumps({kind: fields}).encode(), headers)
        with opener.open(request) as response:
            if "X-Subject-Token" in response.headers:
                headers["X-Auth-Token"] = response.headers["X-Subject-Token"]
            return json.load(response)

    admin = {"name": "admin", "domain": {"id": "default"}}
    identity = {"methods": ["password"], "password": {"user": {**admin, "password": password}}}
    user = post("/auth/tokens", "auth", identity=identity, scope={"project": admin})["token"]["user"]

    service = post("/services", "service", type="object-store", name="swift")["service"]
    post("/endpoints", "endpoint", service_id=service["id"], interface="public", region_id="one",
         url=swift + "/v1/KEY_%(project_id)s")

    kind = "application_credential"
    credential = post(f"/users/{user['id']}/{kind}s", kind, name="tests")[kind]
    print(f"{credential['id']}:{credential['secret']}")


{"serve": serve, "populate": populate}[sys.argv[1]](*sys.argv[2:])
