"""A bank in Python, replicated by eropsar as a sidecar. Needs grpcio, protobuf and protoc."""

import hashlib
import importlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

HERE = Path(__file__).resolve().parent


def load(proto):
    """Compiles a .proto file at start. A real project would generate these modules when it builds."""
    with tempfile.TemporaryDirectory() as out:
        subprocess.run(["protoc", f"-I{proto.parent}", f"--python_out={out}", proto.name], check=True)
        sys.path.insert(0, out)
        return importlib.import_module(f"{proto.stem}_pb2")


bank = load(HERE / "bank.proto")
processor = load(HERE.parent.parent / "proto" / "processor.proto")


class Refusal(Exception):
    def __init__(self, status, details):
        super().__init__(details)
        self.code = status.value[0]


# The service. Time and randomness come from `call`, never from this machine.


def deposit(accounts, request, call, _interrupted):
    account = accounts.setdefault(request.account, {"cents": 0})
    account["cents"] += request.cents
    if account["cents"] < 0:
        # No need to take the change back: the replica does.
        raise Refusal(grpc.StatusCode.FAILED_PRECONDITION, "the balance is too low")
    account["receipt"] = f"{call.now_ms}-{hashlib.sha256(call.seed).hexdigest()[:12]}"
    return bank.Account(**account)


def balance(accounts, request, _call, _interrupted):
    if request.account not in accounts:
        raise Refusal(grpc.StatusCode.NOT_FOUND, "no such account")
    return bank.Account(**accounts[request.account])


def pay_interest(accounts, request, _call, interrupted):
    paid = 0
    for account in accounts.values():
        interest = account["cents"] * request.percent // 100
        account["cents"] += interest
        paid += interest
    print("auditing", file=sys.stderr, flush=True)
    interrupted.wait(request.audit_ms / 1000)
    return bank.InterestReply(paid_cents=paid)


METHODS = {
    "/bank.Bank/Deposit": (bank.DepositRequest, deposit),
    "/bank.Bank/Balance": (bank.BalanceRequest, balance),
    "/bank.Bank/PayInterest": (bank.InterestRequest, pay_interest),
}


# The Processor contract. Nothing below knows about banks.


class Processor:
    def __init__(self):
        self.current = (None, None)

    def state_of(self, epoch, context):
        current_epoch, state = self.current
        if epoch != current_epoch:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, "another epoch")
        return state

    def set_state(self, request, _context):
        # A new object, so that an interrupted request goes on with the old one.
        self.current = (request.epoch, json.loads(request.state or "{}"))
        return processor.SetStateReply()

    def get_state(self, request, context):
        return processor.State(state=json.dumps(self.state_of(request.epoch, context)).encode())

    def dispatch(self, call, context):
        state = self.state_of(call.epoch, context)
        interrupted = threading.Event()
        if not context.add_callback(interrupted.set):
            interrupted.set()
        request_type, handler = METHODS[call.method]
        try:
            reply = handler(state, request_type.FromString(call.messages[0]), call, interrupted)
            return processor.DispatchReply(messages=[reply.SerializeToString()])
        except Exception as error:
            code = error.code if isinstance(error, Refusal) else grpc.StatusCode.UNKNOWN.value[0]
            return processor.DispatchReply(code=code, details=str(error))


def main():
    def unary(method, request_type):
        return grpc.unary_unary_rpc_method_handler(method, request_type.FromString, lambda m: m.SerializeToString())

    backend = Processor()
    methods = {
        "Dispatch": unary(backend.dispatch, processor.DispatchRequest),
        "GetState": unary(backend.get_state, processor.GetStateRequest),
        "SetState": unary(backend.set_state, processor.SetStateRequest),
    }
    handlers = [grpc.method_handlers_generic_handler("eropsar.processor.v1.Processor", methods)]
    server = grpc.server(ThreadPoolExecutor(16), handlers, options=[("grpc.max_receive_message_length", -1)])
    server.add_insecure_port(os.environ["EROPSAR_BACKEND_ADDRESS"])
    server.start()
    print(f"backend {os.getpid()} is serving", file=sys.stderr, flush=True)
    # Standard input closes when the replica ends, even by kill -9.
    sys.stdin.read()
    server.stop(0)


if __name__ == "__main__":
    main()
