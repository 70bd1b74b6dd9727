"""A nodeset of our own making in EULYNX's namespace, with the names that Pointsman looks for.

Its ids, its numbers and its inheritance differ from the real one's on purpose, and it has members
that the real one lacks, so that a server passes only if it takes all that from the file.
"""

import itertools
from xml.etree.ElementTree import Element, SubElement, tostring

NAMESPACE = "http://twin.eulynx.eu/generic"
BUILT_IN = {"Boolean": 1, "UInt16": 5, "UInt64": 9, "Float": 10, "String": 12, "Text": 21}
ENUMERATIONS = {
    "Where": "Right Left UnintendedPosition NoEndpostion Unknown",
    "Degraded": "NotApplicable NotDegraded DegradedRight DegradedLeft Unknown",
    "Command": "Right Left Unknown",
    "Motion": "NotMoving MovingToRight MovingToLeft Unknown",
    "Health": "FailureCritical FailureNonCritical Warning Ok Unknown",
    "Life": "FallbackMode Operational Booting Unknown InitialisingWaitingForPdi "
    "InitialisingWaitingForPdiOrMaintenance InitialisingWaitingForNoMainteananceTimout",
    "Data": "FormallyCorrect Unknown",
    "Ability": "NotAble Able Unknown",
    "CutOff": "Common Individual",
    "Role": "DetectorOnly Drive",
    "Failure": "Other NoDrivePower Timeout None",
}
# A member is `name:type`. `?` marks an optional one, `[]` an array, and `/` one within another.
TYPES = {
    "ElementType": (
        "i=58",
        (
            "SubsystemIdentification:String FieldElementSpecificationRevision:String "
            "StatusTechnical:Health OperationStatus:Life BasicDataReadable:Data "
            "?IsTimeSynchronised:Boolean ?StatusTechnicalManufacturerSpecificMessage:UInt16[] "
            "StatusTechnicalManufacturerSpecificMessage/EnumStrings:Text[]"
        ),
    ),
    "PointType": (
        "ElementType",
        (
            "Position:Where PositionDegraded:Degraded LastCommandedPosition:Command "
            "MovementStatus:Motion IsUsingRedrive:Boolean PointOperationTimer:Float "
            "PSamplingInterval:Float ?TurnCounter:UInt64 ?DriveCutoffPrinciple:CutOff "
            "?AggregateAbleToMoveStatus:Ability Colour:String Colour/Shade:Float"
        ),
    ),
    "PointMachineType": (
        "i=58",
        (
            "Index:String MachineType:Role IsCrucial:Boolean Position:Where TurnCounter:UInt64 "
            "?AbleToMoveStatus:Ability ?TimeOffsetStartLeft:Float ?TimeOffsetStartRight:Float"
        ),
    ),
    "LogEventType": ("i=2041", ""),
    "PointTurnEventType": (
        "LogEventType",
        (
            "CommandedPosition:Command IsEndPositionReached:Boolean FailureReason:Failure "
            "TurnTime:Float ?Humidity:Float ?MotorTurnData_3AC:Boolean "
            "MotorTurnData_3AC/Index:String "
            "MotorTurnData_3AC/Current_L1:Float[] MotorTurnData_3AC/Current_L2:Float[] "
            "MotorTurnData_3AC/Current_L3:Float[] MotorTurnData_3AC/Voltage_L1:Float[] "
            "?MotorTurnData_1AC:Boolean MotorTurnData_1AC/Index:String "
            "MotorTurnData_1AC/Current:Float[] ?MotorTurnData_1AC_Power:Boolean "
            "MotorTurnData_1AC_Power/Index:String MotorTurnData_1AC_Power/Power:Float[]"
        ),
    ),
}


def small_nodeset():
    root = Element("UANodeSet", xmlns="http://opcfoundation.org/UA/2011/03/UANodeSet.xsd")
    SubElement(SubElement(root, "NamespaceUris"), "Uri").text = NAMESPACE
    aliases = SubElement(root, "Aliases")
    for alias, number in (("HasTypeDefinition", 40), ("HasComponent", 47)):
        SubElement(aliases, "Alias", Alias=alias).text = f"i={number}"
    numbers = itertools.count(70_001)
    ids = {name: f"i={number}" for name, number in BUILT_IN.items()}

    def add(tag, key, parent, link, forward=(), **attributes):
        name = key.rpartition("/")[2]
        ids[key] = f"ns=1;i={next(numbers)}"
        browse_name = name if name == "EnumStrings" else f"1:{name}"
        node = SubElement(root, tag, NodeId=ids[key], BrowseName=browse_name, **attributes)
        SubElement(node, "DisplayName").text = name
        references = SubElement(node, "References")
        if parent:
            up = SubElement(references, "Reference", ReferenceType=link, IsForward="false")
            up.text = ids.get(parent, parent)
        for kind, target in forward:
            SubElement(references, "Reference", ReferenceType=kind).text = target
        return node

    for name, words in ENUMERATIONS.items():
        definition = SubElement(add("UADataType", name, "i=29", "i=45"), "Definition", Name=name)
        for number, word in enumerate(words.split(), 20):
            SubElement(definition, "Field", Name=word, Value=str(number))
    for name, (base, members) in TYPES.items():
        add("UAObjectType", name, base, "i=45")
        for member in members.split():
            path, kind = member.removeprefix("?").split(":")
            rule = "i=80" if member.startswith("?") else "i=78"
            add(
                "UAVariable",
                key := f"{name}/{path}",
                key.rpartition("/")[0],
                "HasComponent",
                [("HasTypeDefinition", "i=63"), ("i=37", rule)],
                DataType=ids[kind.removesuffix("[]")],
                ValueRank="1" if kind.endswith("[]") else "-1",
                AccessLevel="7",
            )
    stray = [("HasTypeDefinition", "i=58"), ("i=37", "i=78")]
    add("UAObject", "PowerSupply", None, None, stray, ParentNodeId=ids["PointType"])
    folder = [("HasTypeDefinition", "i=61")]
    add("UAObject", "ProductGroupSet", "i=85", "i=35", folder)
    add("UAObject", "PointProductGroupSet", "ProductGroupSet", "i=35", folder)
    return tostring(root, encoding="unicode")
