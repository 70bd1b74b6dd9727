"""The floor: one thread that owns the TCP socket, and one inproc round trip to a second thread."""

import contextlib
import socket
import sys
import threading

import msgpack
import zmq

from supervisor.node.scheduling import on_one_core


def answer(context: "zmq.Context[zmq.Socket[bytes]]") -> None:
    pair = context.socket(zmq.PAIR)
    pair.connect("inproc://bare")
    while True:
        _, side = msgpack.unpackb(pair.recv())
        pair.send(msgpack.packb(("position", side)))


def serve(port: int) -> None:
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    pair = context.socket(zmq.PAIR)
    pair.bind("inproc://bare")
    threading.Thread(target=answer, args=(context,), daemon=True).start()
    connection, _ = socket.create_server(("127.0.0.1", port)).accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while data := connection.recv(4096):
        pair.send(msgpack.packb(("move", data[-1])))
        _, side = msgpack.unpackb(pair.recv())
        connection.send(data[:-1] + bytes([side]))


if __name__ == "__main__":
    with on_one_core(0) if "--one-core" in sys.argv else contextlib.nullcontext():
        serve(int(sys.argv[1]))
