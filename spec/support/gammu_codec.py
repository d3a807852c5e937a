"""Gammu's SMS codec, for checking ours. Reads one case a line, and prints one result a line."""

import sys

import gammu


def decode(pdus):
    """Gives the recipient and the hex of the data that some submitted PDUs hold together."""
    parts = [gammu.DecodePDU(bytes.fromhex(pdu)) for pdu in pdus]
    for place, part in enumerate(parts, 1):
        header = part["UDH"]
        assert len(parts) == 1 or (header["PartNumber"], header["AllParts"]) == (place, len(parts))
    texts = [part["Text"] for part in parts]
    return parts[0]["Number"], "".join((t.encode() if isinstance(t, str) else t).hex() for t in texts)


def encode(number, coding, digits):
    """Gives the PDUs in which the data would be delivered."""
    data = bytes.fromhex(digits)
    size = len(data) if len(data) <= (140 if coding == "8bit" else 160) else 134 if coding == "8bit" else 153
    pieces = [data[at:at + size] for at in range(0, len(data), size)]
    for place, piece in enumerate(pieces, 1):
        sms = {"Text": piece if coding == "8bit" else piece.decode(), "Coding": coding, "Number": number,
               "Type": "Deliver", "SMSC": {"Number": "+15550000"}, "Folder": 1, "Class": -1}
        if len(pieces) > 1:
            sms["UDH"] = {"Type": "ConcatenatedMessages", "Text": bytes([5, 0, 3, 7, len(pieces), place])}
        yield gammu.EncodePDU(sms, "Deliver").hex()


with open(sys.argv[1], encoding="ascii") as cases:
    for line in cases:
        action, *words = line.split()
        print(*(decode(words) if action == "decode" else encode(*words)))
