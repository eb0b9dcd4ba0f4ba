// The connection to the server, and the beds that it tells of.

import { Bed, STALE_S } from "./model.js";

const GIVE_UP_S = 12;
const RETRY_S = 1;
const BEHIND_S = 0.1;
const now = () => performance.now() / 1000;

export class Link {
  constructor(changed) {
    Object.assign(this, { changed, beds: new Map(), rules: {}, watched: null, problem: null });
    Object.assign(this, { offset: 0, sent: -Infinity, fresh: now(), greeted: false });
    this.connect();
  }

  get serverNow() {
    return now() - this.offset;
  }

  /** Judged by when the last message was sent, so a backlog that arrives late does not pass for live data. */
  get connected() {
    return this.open && this.serverNow - this.sent < STALE_S;
  }

  /** Whether the monitor has exited in order after its last replay, so that nothing is missed without it. */
  get finished() {
    return Boolean(this.left) && this.beds.size > 0 && [...this.beds.values()].every((bed) => bed.over);
  }

  get silentFor() {
    return now() - this.fresh;
  }

  connect() {
    if (this.socket) {
      this.socket.onmessage = this.socket.onclose = null;
      this.socket.close();
    }
    this.open = false;
    this.tried = now();
    const socket = (this.socket = new WebSocket(`${location.origin.replace("http", "ws")}/stream`));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => this.watch(this.watched);
    socket.onmessage = ({ data }) => this.receive(JSON.parse(new TextDecoder().decode(data)));
    socket.onclose = () => {
      this.open = false;
      this.changed(true);
    };
  }

  /** Called by the page's timer. */
  check() {
    const waited = now() - this.tried;
    const closed = this.socket.readyState === WebSocket.CLOSED;
    if (closed ? waited > RETRY_S : Math.min(waited, this.silentFor) > GIVE_UP_S) this.connect();
    for (const bed of this.beds.values()) bed.check(this.serverNow, this.connected);
  }

  watch(name) {
    this.watched = name;
    if (this.socket.readyState === WebSocket.OPEN) this.socket.send(JSON.stringify({ watch: name }));
  }

  receive({ sent, hello, problem, beds = [], events = [], standing = [], numbers = [], removed = [], left = false }) {
    this.left = left || (this.left && !hello);
    if (hello) {
      Object.assign(this, {
        rules: hello.rules,
        trendRules: hello.trends,
        silence: hello.silence,
        offset: Infinity,
        open: true,
        greeted: true,
      });
      for (const name of this.beds.keys()) if (!beds.some((bed) => bed.status.bed === name)) this.beds.delete(name);
    }
    // The quickest message sets the offset between the clocks, which may creep to allow for their drift.
    this.offset = Math.min(now() - sent, this.offset + (hello ? 0 : 1e-3 * (sent - this.sent)));
    this.sent = sent;
    if (problem !== undefined) this.problem = problem;
    for (const name of removed) this.beds.delete(name);
    this.fresh = sent + this.offset;
    this.behind = this.silentFor > BEHIND_S;
    for (const snapshot of beds) {
      const name = snapshot.status.bed;
      if (!this.beds.has(name)) this.beds.set(name, new Bed(name, this.trendRules, this.silence));
      this.beds.get(name).load(snapshot, sent);
    }
    for (const event of events) this.beds.get(event.bed)?.take(event, sent);
    for (const [name, alarms] of standing) if (this.beds.has(name)) this.beds.get(name).standing = alarms;
    for (const [name, own] of numbers) if (this.beds.has(name)) this.beds.get(name).numbers = own;
    this.changed(Boolean(hello) || beds.length > 0 || events.some((event) => event.type === "alarm"));
  }
}

async function ask(path, options) {
  let response;
  try {
    response = await fetch(path, { ...options, signal: AbortSignal.timeout(8000) });
  } catch {
    throw new Error("the monitor does not answer");
  }
  const body = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(body.error ?? `the monitor refused (${response.status})`);
  return body;
}

export function command(bed, command) {
  const headers = { "Content-Type": "application/json" };
  return ask("/command", { method: "POST", headers, body: JSON.stringify({ bed: bed.name, command }) });
}

export const fetchStrip = (bed, alarm) => ask(`/strip?${new URLSearchParams({ bed: bed.name, alarm: alarm.id })}`);
