from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

from transport.bus.mailbox import ZmqMailbox


@pytest.fixture
def mailbox():
    with zmq.Context() as context:
        mailbox = ZmqMailbox(context)
        yield mailbox
        mailbox.close()


def test_a_mailbox_that_nobody_reads_does_not_block_and_loses_nothing(mailbox):
    letters = [(b"W1/sci", b"%d" % number) for number in range(5000)]
    for letter in letters:
        mailbox.post(*letter)
    assert mailbox.waiting == len(letters)
    assert [mailbox.receive() for _ in letters] == letters
    assert mailbox.waiting == 0


def test_letters_from_many_threads_arrive_whole_and_in_each_senders_order(mailbox):
    def post_all(sender):
        for number in range(100):
            mailbox.post(bytes([sender]), bytes([sender, number]))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(post_all, range(4)))
    letters = [mailbox.receive() for _ in range(400)]
    for sender in range(4):
        own = [data for address, data in letters if address == bytes([sender])]
        assert own == [bytes([sender, number]) for number in range(100)]


def test_mail_for_an_owner_that_has_gone_is_dropped(mailbox):
    mailbox.close()
    mailbox.post(b"W1/sci", b"late")
    assert mailbox.waiting == 0
