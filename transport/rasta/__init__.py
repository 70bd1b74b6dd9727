"""The RaSTA protocol, with no socket, thread or clock.

It follows SBB's reference stack, except as listed here. SN is a PDU's sequence number.

- Order of checks: Codes, ids, numbers and timestamp are checked before the redundancy layer, so a
  bad PDU never displaces a good one. Bad framing is dropped, and is not fatal.
- Redundancy number: No code covers it under option a. An early PDU whose number is out of step with
  its SN is believed only once a second one agrees.
- Confirmed number: It may not exceed the last SN sent. SBB allows two more.
- Timeout: It falls `t_max` after the confirmed timestamp, a round trip later than SBB's.
- Early ConnReq: One that comes just before the point is ready is kept for `t_max` - 2 * `t_h`,
  since a client does not repeat it.
- Refusal: A connecting client accepts the server's DiscReq, and reports its reason.
- Packing: Several messages in a PDU are accepted. One is sent.
- Flow control: Data leaves one place of the window free for a confirmation. RetrReq, and a
  heartbeat that confirms something new, may exceed the window. So two full ends do not wait for
  each other.
- Backlog: More than `mwa` unread messages are not confirmed, which holds a flood back at its
  source. A queue of 1,000 messages, or one that cannot leave within `t_max`, ends the connection.
- `mwa = 1`: A single heartbeat is not answered at once, or two ends would never pause.
- Resend: It always ends with a heartbeat, since librasta does not take Data as the end mark.
"""
