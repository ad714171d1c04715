"""A stand-in for the Hugging Face Hub on loopback, with the routes that its client uses."""

import base64
import hashlib
import json
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from huggingface_hub import ModelCard
from xet_server import Store

TOKENS = {"hf_secretofada": "ada", "hf_secretofbob": "bob"}
REPOSITORY = r"([^/]+/[^/]+)"

TOKEN = "hf_secretofada"


@dataclass
class Repository:
    private: bool = False
    gated: bool = False
    commits: dict = field(default_factory=dict)
    refs: dict = field(default_factory=dict)

    def commit(self, files):
        files = self.commits.get(self.refs.get("main"), {}) | files
        self.refs["main"] = hashlib.sha1(repr((len(self.commits), files)).encode()).hexdigest()
        self.commits[self.refs["main"]] = files
        return self.refs["main"]

    def card(self):
        text = self.commits[self.refs["main"]].get("README.md")
        return ModelCard(text.decode()).data.to_dict() if text else {}


class Refusal(Exception):
    def __init__(self, status, code="", message=""):
        self.reply = status, {"error": code}, {"X-Error-Code": code, "X-Error-Message": message}


def is_large(name):
    return name.endswith(".safetensors")


def identifier(name, content):
    if is_large(name):
        return hashlib.sha256(content).hexdigest()
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()


class Hub(ThreadingHTTPServer):
    """`fault(method, path)` may return a status to answer with, a whole reply, "cut" to send half
    a body, "sizeless" to leave out its length, or "silent".
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repositories, self.large_files, self.requests = {}, {}, []
        self.xet = Store()
        self.fault = lambda method, path: None
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self):
        address = urlsplit(self.path)
        self.query = parse_qs(address.query)
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.user = TOKENS.get(self.headers.get("Authorization", "").removeprefix("Bearer "))
        self.server.requests.append((self.command, address.path))
        fault = self.server.fault(self.command, address.path)
        if fault == "silent":
            self.rfile.read(1)  # until the client hangs up
            return
        try:
            if isinstance(fault, int):
                raise Refusal(fault)
            for pattern, route in ROUTES.items():
                if match := re.fullmatch(pattern, f"{self.command} {address.path}"):
                    status, content, headers = route(self, *map(unquote, match.groups()))
                    break
            else:
                raise Refusal(404)
        except Refusal as refusal:
            status, content, headers = refusal.reply
        if isinstance(fault, tuple):
            status, content, headers = fault
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in (
            headers | ({} if fault == "sizeless" else {"Content-Length": len(content)})
        ).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

    do_GET = do_HEAD = do_POST = do_PUT = answer

    def repository(self, name, write=False):
        found, owned = self.server.repositories.get(name), name.startswith(f"{self.user}/")
        if not found or (found.private and not owned):
            raise Refusal(404 if self.user else 401, "RepoNotFound")
        if found.gated and not owned:
            raise Refusal(403, "GatedRepo")
        if write and not owned:
            raise Refusal(403)
        return found

    def whoami(self):
        if not self.user:
            raise Refusal(401, message="Invalid credentials in Authorization header")
        return 200, {"name": self.user}, {}

    def create(self):
        asked = json.loads(self.body)
        name = f"{asked['organization']}/{asked['name']}"
        if asked["organization"] != self.user:
            raise Refusal(403)
        reply = {"url": f"{self.server.url}/{name}"}
        if name in self.server.repositories:
            return 409, reply, {}
        self.server.repositories[name] = Repository(asked.get("visibility") == "private")
        self.server.repositories[name].commit({".gitattributes": b""})
        return 200, reply, {}

    def validate(self):
        if ModelCard(json.loads(self.body)["content"]).data.license in (
            "unheard-of",
            "gpl-2.0-or-later",
        ):
            return 400, {"errors": [{"message": "license must be a known one"}]}, {}
        return 200, {}, {}

    def info(self, name):
        found = self.repository(name)
        files = [{"rfilename": file} for file in found.commits[found.refs["main"]]]
        facts = {"id": name, "sha": found.refs["main"], "private": found.private, "siblings": files}
        card = found.card()
        return 200, facts | {"cardData": card, "library_name": card.get("library_name")}, {}

    def search(self):
        public = [name for name, found in self.server.repositories.items() if not found.private]
        infos = [self.info(name)[1] for name in public]
        return 200, [info for info in infos if [info["library_name"]] == self.query["filter"]], {}

    def preupload(self, name):
        found = self.repository(name, write=True)
        held = found.commits[found.refs["main"]]
        files = [
            {"path": path, "uploadMode": "lfs" if is_large(path) else "regular"}
            | {"shouldIgnore": False, "oid": identifier(path, held[path]) if path in held else None}
            for path in (file["path"] for file in json.loads(self.body)["files"])
        ]
        return 200, {"files": files}, {}

    def batch(self, name):
        self.repository(name, write=True)
        objects = json.loads(self.body)["objects"]
        for entry in objects:
            if entry["oid"] not in self.server.large_files:
                entry["actions"] = {"upload": {"href": f"{self.server.url}/lfs/{entry['oid']}"}}
        return 200, {"transfer": "basic", "objects": objects}, {}

    def store(self, digest):
        if hashlib.sha256(self.body).hexdigest() != digest:
            raise Refusal(400)
        self.server.large_files[digest] = self.body
        return 200, {}, {}

    def commit(self, name):
        found, files = self.repository(name, write=True), {}
        for line in map(json.loads, self.body.splitlines()):
            if line["key"] == "file":
                files[line["value"]["path"]] = base64.b64decode(line["value"]["content"])
            elif line["key"] == "lfsFile":
                files[line["value"]["path"]] = self.server.large_files[line["value"]["oid"]]
        commit = found.commit(files)
        return (
            200,
            {"commitUrl": f"{self.server.url}/{name}/commit/{commit}", "commitOid": commit},
            {},
        )

    def tag(self, name, commit):
        self.repository(name, write=True).refs[json.loads(self.body)["tag"]] = commit
        return 200, {}, {}

    def resolve(self, name, revision, file):
        found = self.repository(name)
        commit = found.refs.get(revision, revision)
        if commit not in found.commits:
            raise Refusal(404, "RevisionNotFound")
        if file not in found.commits[commit]:
            raise Refusal(404, "EntryNotFound")
        content = found.commits[commit][file]
        headers = {"X-Repo-Commit": commit, "ETag": f'"{identifier(file, content)}"'}
        if is_large(file) and (in_xet := self.server.xet.name_of(content)):
            route = f"{self.server.url}/api/models/{name}/xet-read-token/{commit}"
            headers |= {"X-Xet-Hash": in_xet, "X-Xet-Refresh-Route": route}
        return 200, content, headers

    def xet_token(self, name, kind):
        self.repository(name, write=kind == "write")
        url, token, expiry = f"{self.server.url}/xet", f"xet-{kind}", 2**32
        headers = {"X-Xet-Cas-Url": url, "X-Xet-Access-Token": token}
        headers["X-Xet-Token-Expiration"] = expiry
        return 200, {"casUrl": url, "accessToken": token, "exp": expiry}, headers

    def xorb(self, name):
        self.server.xet.add_xorb(name, self.body)
        return 200, {"was_inserted": True}, {}

    def shard(self):
        self.server.xet.add_shard(self.body)
        for content in map(b"".join, self.server.xet.files.values()):
            self.server.large_files[hashlib.sha256(content).hexdigest()] = content
        return 200, {"result": 1}, {}

    def reconstruction(self, name):
        start = re.match(r"bytes=(\d+)", self.headers.get("Range", "bytes=0"))
        if int(start[1]):
            raise Refusal(416)
        return 200, self.server.xet.reconstruction(name, f"{self.server.url}/xet/bytes/{name}"), {}

    def xet_bytes(self, name):
        return 200, self.server.xet.packed(name), {}


ROUTES = {
    f"GET /api/models/{REPOSITORY}/xet-(read|write)-token/.+": Handler.xet_token,
    "POST /xet/v1/xorbs/default/(.+)": Handler.xorb,
    "POST /xet(?:/v1)?/shards": Handler.shard,
    "GET /xet/v1/reconstructions/(.+)": Handler.reconstruction,
    "GET /xet/bytes/(.+)": Handler.xet_bytes,
    "GET /api/whoami-v2": Handler.whoami,
    "POST /api/repos/create": Handler.create,
    "POST /api/validate-yaml": Handler.validate,
    "GET /api/models": Handler.search,
    f"GET /api/models/{REPOSITORY}(?:/revision/main)?": Handler.info,
    f"POST /api/models/{REPOSITORY}/preupload/main": Handler.preupload,
    f"POST /{REPOSITORY}.git/info/lfs/objects/batch": Handler.batch,
    "PUT /lfs/(.+)": Handler.store,
    f"POST /api/models/{REPOSITORY}/commit/main": Handler.commit,
    f"POST /api/models/{REPOSITORY}/tag/(.+)": Handler.tag,
    f"(?:GET|HEAD) /{REPOSITORY}/resolve/([^/]+)/(.+)": Handler.resolve,
}
