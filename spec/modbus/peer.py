"""pymodbus as the other end: `peer.py serve|ask tcp|rtu|serial PORT_OR_PATH [[DEVICE:]ADDRESS=WORD...]`."""
import asyncio
import logging
import sys

from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.datastore import ModbusSequentialDataBlock, ModbusServerContext, ModbusSlaveContext
from pymodbus.server.async_io import ModbusSerialServer, ModbusTcpServer
from pymodbus.transaction import ModbusRtuFramer, ModbusSocketFramer

role, kind, place = sys.argv[1:4]
framer = ModbusSocketFramer if kind == "tcp" else ModbusRtuFramer
logging.disable(logging.CRITICAL)


class Coils(ModbusSequentialDataBlock):
    """Prints each write, as `DEVICE:coil ADDRESS=BIT`."""

    def __init__(self, number):
        super().__init__(0, [False] * 400)
        self.number = number

    def setValues(self, address, values):
        super().setValues(address, values)
        for offset, value in enumerate(values):
            print("%d:coil %d=%d" % (self.number, address + offset, value), flush=True)


def device(number):
    """It has 400 of everything. A register holds its own address, unless a word is given for it."""
    words = list(range(400))
    for pair in sys.argv[4:]:
        owner, _, assignment = pair.rpartition(":")
        address, word = assignment.split("=")
        if owner in ("", str(number)):
            words[int(address)] = int(word, 0)
    return ModbusSlaveContext(
        hr=ModbusSequentialDataBlock(0, words), ir=ModbusSequentialDataBlock(0, words),
        co=Coils(number), di=ModbusSequentialDataBlock(0, [True, False] * 200), zero_mode=True)


async def serve():
    context = ModbusServerContext(slaves={1: device(1), 2: device(2)}, single=False)
    if kind == "serial":
        server = ModbusSerialServer(context, framer, port=place, baudrate=19200)
        await server.start()
        print("serial://" + place, flush=True)
        await asyncio.Event().wait()
    server = ModbusTcpServer(context, framer, address=("127.0.0.1", int(place)), allow_reuse_address=True)
    serving = asyncio.create_task(server.serve_forever())
    while not (server.server and server.server.is_serving()):
        await asyncio.sleep(0.01)
    print("tcp://127.0.0.1:%d" % server.server.sockets[0].getsockname()[1], flush=True)
    await serving


def ask():
    if kind == "serial":
        client = ModbusSerialClient(place, baudrate=19200, timeout=5)
    else:
        client = ModbusTcpClient("127.0.0.1", int(place), framer=framer, timeout=5)
    assert client.connect()
    for answer in (client.write_register(0, 215, slave=1), client.write_registers(1, [0x4366, 0x199A], slave=1),
                   client.write_coil(0, True, slave=1), client.write_coils(1, [True], slave=1)):
        assert not answer.isError(), answer
    if kind == "tcp":
        assert not client.mask_write_register(address=0, and_mask=0xFFFE, or_mask=0, unit=1).isError()
    print(client.read_holding_registers(0, 3, slave=1).registers, client.read_input_registers(0, 1, slave=1).registers,
          client.read_coils(0, 2, slave=1).bits[:2], client.read_discrete_inputs(0, 1, slave=1).bits[:1],
          client.write_register(0, 9999, slave=1).exception_code, client.read_coils(9, 1, slave=1).exception_code)


asyncio.run(serve()) if role == "serve" else ask()
