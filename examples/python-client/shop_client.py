"""Calls the shop with stock gRPC, and retries safely when a replica dies.

    protoc -I examples/shop -I proto --python_out=examples/python-client shop.proto gateway.proto
    python3 examples/python-client/shop_client.py 127.0.0.1:7001 --orders 100
"""

import argparse
import time
import uuid

import gateway_pb2
import grpc
import shop_pb2

DISCOVERY_TIMEOUT_S = 1
ATTEMPT_TIMEOUT_S = 5
CALL_TIMEOUT_S = 60
PAUSE_S = 0.05


class Cluster:
    def __init__(self, address, client_id):
        self.client_id = client_id
        self.channels = {}
        self.failures = 0
        self.connect(address)

    def connect(self, address):
        if address not in self.channels:
            self.channels[address] = grpc.insecure_channel(address, [("grpc.max_reconnect_backoff_ms", 1000)])

    def call(self, path, request, reply_type):
        """Runs the request at most once, however many attempts it takes."""
        deadline = time.monotonic() + CALL_TIMEOUT_S
        metadata = {"eropsar-client-id": self.client_id, "eropsar-request-id": str(uuid.uuid4())}
        while True:
            channel = list(self.channels.values())[self.failures % len(self.channels)]
            try:
                if "eropsar-floor" not in metadata:
                    # Fixed before the first attempt: a retry that comes too late is then refused, not run again.
                    metadata["eropsar-floor"] = str(self.discover(channel).stable)
                return unary(channel, path, request, reply_type, ATTEMPT_TIMEOUT_S, tuple(metadata.items()))
            except grpc.RpcError as error:
                pause = pause_before_retry(error)
                if pause is None or time.monotonic() + pause > deadline:
                    raise
                self.failures += 1
                time.sleep(pause)

    def discover(self, channel):
        request = gateway_pb2.DiscoverRequest()
        group = unary(channel, "/eropsar.v1.Gateway/Discover", request, gateway_pb2.Group, DISCOVERY_TIMEOUT_S)
        for replica in group.replicas:
            self.connect(replica.address)
        return group


def unary(channel, path, request, reply_type, timeout, metadata=()):
    method = channel.unary_unary(path, type(request).SerializeToString, reply_type.FromString)
    return method(request, timeout=timeout, metadata=metadata)


def pause_before_retry(error):
    """Seconds to wait, or None if the error is the answer."""
    trailers = dict(error.trailing_metadata() or ())
    if "eropsar-position" in trailers:
        return None
    if "grpc-retry-pushback-ms" in trailers:
        return int(trailers["grpc-retry-pushback-ms"]) / 1000
    passing = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED)
    return PAUSE_S if error.code() in passing else None


def main():
    parser = argparse.ArgumentParser(description="Places orders in the shop.")
    parser.add_argument("address", help="any one replica")
    parser.add_argument("--orders", type=int, default=10)
    arguments = parser.parse_args()

    shop = Cluster(arguments.address, "python")
    deposit = shop_pb2.DepositRequest(customer_id="python", amount_cents=100_000_000)
    shop.call("/shop.Shop/Deposit", deposit, shop_pb2.Account)
    for number in range(arguments.orders):
        item = shop_pb2.Item(product_id=1 + number % 10, quantity=1)
        checkout = shop_pb2.CheckoutRequest(customer_id="python", items=[item])
        order = shop.call("/shop.Shop/Checkout", checkout, shop_pb2.Order)
        print(f"order {order.id}: {order.total_cents} cents", flush=True)


if __name__ == "__main__":
    main()
