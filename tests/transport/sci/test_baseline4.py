import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from transport.sci.baseline3 import Baseline3
from transport.sci.baseline4 import Baseline4
from transport.sci.codec import Party
from transport.sci.telegrams import (
    CdInitialisationRequest,
    CdMovePoint,
    ContentError,
    FormalError,
    MsgVersionCheck,
    Side,
    TelegramError,
)

meets = pytest.mark.meets
W1 = Party("W1", "DE_A_0017")
POINT, INTERLOCKING = Baseline4(W1, "IXL1"), Baseline4("IXL1", W1)

SPELLINGS = {
    "Cd_Move_Point right": "01 00 | 01",
    "Msg_Point_Position left": "0b 00 | 02 ff",
    "Msg_Point_Position right, not degraded": "0b 00 | 01 03",
    "Msg_Point_Position no_end_position, degraded right": "0b 00 | 03 01",
    "Msg_Point_Position unintended, degraded left": "0b 00 | 04 02",
    "Msg_Movement_Failed": "0c 00 |",
    "Msg_Ability_To_Move_Point able": "0d 00 | 01",
    "Msg_Ability_To_Move_Point unable": "0d 00 | 02",
    "Cd_Initialisation_Request": "21 00 |",
    "Msg_Start_Initialisation": "22 00 |",
    "Msg_Initialisation_Completed": "23 00 |",
    "Cd_PDI_Version_Check 254": "24 00 | fe",
    "Msg_PDI_Version_Check 3 differs": "25 00 | 01 03 00",
    "Msg_PDI_Version_Check 3 matches abcd": "25 00 | 02 03 02 ab cd",
    "Msg_Status_Report_Completed": "26 00 |",
    "Cd_Close_PDI protocol error": "27 00 | 01",
    "Cd_Close_PDI formal error": "27 00 | 02",
    "Cd_Close_PDI content error": "27 00 | 03",
    "Cd_Close_PDI normal close": "27 00 | 04",
    "Cd_Close_PDI other version required": "27 00 | 05",
    "Cd_Close_PDI timeout": "27 00 | 06",
    "Cd_Close_PDI checksum mismatch": "27 00 | 07",
    "Cd_Release_PDI_for_Maintenance": "28 00 |",
    "Msg_PDI_Available": "29 00 |",
    "Msg_PDI_Not_Available": "2a 00 |",
    "Msg_Reset_PDI protocol error": "2b 00 | 01",
    "Msg_Reset_PDI formal error": "2b 00 | 02",
    "Msg_Reset_PDI content error": "2b 00 | 03",
}


def to_point(spelling, receiver=None, paddings=b"__"):
    code, payload = map(bytes.fromhex, spelling.split("|"))
    receiver = receiver or (b"DE_A_0017" if code[0] > 0x20 else b"W1")
    names = b"IXL1".ljust(20, paddings[:1]) + receiver.ljust(20, paddings[1:])
    return b"\x40" + code + names + payload


@meets("PDI.53", "PDI.60", "PDI.72", "PDI.80", "PDI.98", "PDI.105", "PDI.112", "PDI.138")
@meets("PDI.160", "PDI.168", "PDI.176", "PDI.184", "PDI.192")
@pytest.mark.parametrize("text", SPELLINGS)
def test_each_telegram_has_its_bytes_and_the_right_identifier(text):
    data = to_point(SPELLINGS[text])
    telegram = POINT.decode(data)
    assert (str(telegram), INTERLOCKING.encode(telegram)) == (text, data)


@meets("PDI.60")
@pytest.mark.parametrize(
    ("spelling", "receiver"), [("21 00 |", b"W1"), ("01 00 | 01", b"DE_A_0017")]
)
def test_the_other_identifier_is_a_content_error(spelling, receiver):
    with pytest.raises(ContentError):
        POINT.decode(to_point(spelling, receiver))


def test_baseline_3_has_a_technical_identifier_too():
    assert Baseline3("IXL1", W1).encode(CdInitialisationRequest()) == to_point("21 00 |")
    assert Baseline3("IXL1", W1).encode(CdMovePoint(Side.RIGHT)) == to_point("01 00 | 01")


@pytest.mark.parametrize("paddings", [b"__", b"\0\0", b"_\0", b"\0_"])
def test_either_padding_is_accepted(paddings):
    assert POINT.decode(to_point("01 00 | 02", paddings=paddings)) == CdMovePoint(Side.LEFT)


def test_nul_padding_is_sent_on_request_and_is_foreign_to_baseline_3():
    data = Baseline4("IXL1", W1, padding="nul").encode(CdMovePoint(Side.LEFT))
    assert data == to_point("01 00 | 02", paddings=b"\0\0")
    with pytest.raises(ContentError):
        Baseline3(W1, "IXL1").decode(data)


@meets("PDI.48")
@pytest.mark.parametrize("spelling", ["01 00 | 01 00", "0b 00 | 01", "27 00 |", "2c 00 |"])
def test_a_wrong_length_or_type_is_a_formal_error(spelling):
    with pytest.raises(FormalError):
        POINT.decode(to_point(spelling))


@pytest.mark.parametrize(
    "spelling", ["0b 00 | 01 04", "0d 00 | 03", "27 00 | 08", "27 00 | 00", "2b 00 | 04"]
)
def test_a_value_out_of_range_is_a_content_error(spelling):
    with pytest.raises(ContentError):
        POINT.decode(to_point(spelling))


@meets("PDI.92")
@pytest.mark.parametrize("codec", [Baseline3, Baseline4])
def test_a_checksum_that_comes_with_differs_is_an_error(codec):
    with pytest.raises(ContentError, match="a checksum comes with"):
        codec(W1, "IXL1").decode(to_point("25 00 | 01 01 01 aa"))


def test_a_checksum_may_have_255_bytes():
    answer = MsgVersionCheck(True, 1, bytes(range(255)))
    assert INTERLOCKING.decode(POINT.encode(answer)) == answer


@given(st.sampled_from([*SPELLINGS.values()]), st.integers(0, 47), st.binary(max_size=3))
def test_damaged_bytes_give_a_telegram_or_a_telegram_error(spelling, at, damage):
    data = to_point(spelling)
    data = data[:at] + damage + data[at + 1 :]
    try:
        telegram = POINT.decode(data)
    except TelegramError:
        return
    assert INTERLOCKING.encode(telegram).replace(b"\0", b"_") == data.replace(b"\0", b"_")


WORDS = {
    "DoNotMatch": "differs", "DoMatch": "matches",
    "RightHandPointMoving": "right", "LeftHandPointMoving": "left",
    "RightHandPositionDefinedEndPosition": "Position right",
    "LeftHandPositionDefinedEndPosition": "Position left",
    "NoEndPosition": "no_end_position", "Trailed": "unintended", "UnintendedPosition": "unintended",
    "ADegradedRightHandPosition": "degraded right", "ADegradedLeftHandPosition": "degraded left",
    "NotInADegradedPosition": "not degraded", "NotApplicable": "",
    "IsAbleToMove": " able", "IsUnableToMove": "unable",
    "ProtocolError": "protocol error", "FormalTelegramError": "formal error",
    "ContentTelegramError": "content error", "NormalClose": "normal close", "Timeout": "timeout",
    "OtherVersionRequired": "other version", "ChecksumMismatch": "checksum mismatch",
}  # fmt: skip


def test_every_telegram_of_eulynx_live_decodes_to_its_fields_and_encodes_to_its_bytes(vectors):
    entries = json.loads((vectors / "baseline4-eulynx-live.json").read_text())["telegrams"]
    assert len(entries) == 90
    for entry in entries:
        fields, data = entry["fields"], bytes.fromhex(entry["hex"])
        sender, receiver = (
            fields[f"{key}Identifier"].rstrip("_") for key in ("Sender", "Receiver")
        )
        telegram = Baseline4(receiver, sender).decode(data)
        assert Baseline4(sender, receiver).encode(telegram) == data
        assert str(telegram).split()[0] == entry["telegram"].replace("Timeout", "Movement_Failed")
        for name in (each["name"] for each in fields.values() if isinstance(each, dict)):
            assert WORDS[next(filter(name.endswith, WORDS))] in str(telegram)
        assert fields.get("Checksum", "") == getattr(telegram, "checksum", b"").hex()
