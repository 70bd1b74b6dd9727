// Asks for news, one question at a time. An answer is no older than its question.

const STALE_AFTER = 2000;
const GIVE_UP_AFTER = 8000;
const RETRY_AFTER = 500;

// Both clocks, since one can be set back and the other stands still while the computer sleeps.
const now = () => ({ wall: Date.now(), steady: performance.now() });
const since = (then) => Math.max(Date.now() - then.wall, performance.now() - then.steady);

export class Stream {
  #socket = null;
  #asked = null;
  #known = { wall: Date.now() - performance.now(), steady: 0 }; // the page brings its first data
  #broken = false;

  constructor(watched, onNews, onTick) {
    Object.assign(this, { watched, onNews, onTick });
    this.#connect();
    setInterval(() => this.#tick(), 200);
    document.addEventListener("visibilitychange", () => this.#tick());
  }

  get isStale() {
    return this.#broken || since(this.#known) > STALE_AFTER;
  }

  get knownAt() {
    return this.#known.wall / 1000;
  }

  #connect() {
    const url = new URL("live", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    this.#asked = now();
    const socket = (this.#socket = new WebSocket(url));
    socket.onopen = () => this.#ask();
    socket.onclose = () => this.#drop();
    socket.onmessage = ({ data }) => {
      this.#known = this.#asked;
      this.#broken = false;
      this.onNews(JSON.parse(data));
      this.#ask();
    };
  }

  #ask() {
    this.#asked = now();
    this.#socket.send(JSON.stringify({ watch: this.watched() }));
  }

  #drop() {
    this.#socket.onopen = this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket.close();
    this.#socket = null;
    this.#broken = true;
    setTimeout(() => this.#connect(), RETRY_AFTER);
    this.onTick();
  }

  #tick() {
    if (this.#socket && since(this.#asked) > GIVE_UP_AFTER) this.#drop();
    this.onTick();
  }
}
