"""The Python of the benchmark's ends. A server is ready once made, and serves when called."""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import amo

Count = Callable[[bytes, int], None]


def counter(address: int) -> Count:
    return ctypes.PYFUNCTYPE(None, ctypes.c_char_p, ctypes.c_size_t)(address)


def amo_server(socket: str, service: str, count: Count) -> Callable[[], object]:
    listener = amo.listen(service, socket)

    def serve() -> None:
        for message in listener:
            count(message.data, len(message.data))
            message.reply(message.data)

    return serve


def amo_caller(socket: str, address: str) -> Callable[[bytes], bytes]:
    return amo.connect(socket).sender(address).call


def grpc_server(address: str, count: Count) -> Callable[[], object]:
    """It has no TLS and no protobuf, and a registered method, which is the fastest kind."""
    import grpc

    def echo(message: bytes, _context: object) -> bytes:
        count(message, len(message))
        return message

    server = grpc.server(ThreadPoolExecutor(1))
    server.add_registered_method_handlers(
        "bench.Bench", {"Call": grpc.unary_unary_rpc_method_handler(echo)}
    )
    server.add_insecure_port(address)
    server.start()
    return lambda: server.wait_for_termination()


def grpc_caller(address: str) -> Callable[[bytes], bytes]:
    import grpc

    channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
    call: Callable[[bytes], bytes] = channel.unary_unary(
        "/bench.Bench/Call", _registered_method=True
    )
    return call
