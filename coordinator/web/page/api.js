// Calls to this server. The cookie carries the right to ask.

export class Failure extends Error {
  constructor(status, body) {
    super(body.error);
    Object.assign(this, { code: "", features: {}, options: {}, members: [] }, body, { status });
  }

  /** Whether what was sent is at fault, so that sending it again would fail again. */
  get isOfInput() {
    return [400, 413].includes(this.status);
  }
}

export const unreachable = () => new Failure(0, { error: "Check that it is still running. If it was restarted, it has printed a new link." });

export async function send(path, body, signal) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(path, { signal, ...(body ? post : {}) }).catch(() => {
    throw unreachable();
  });
  if (response.ok) return response;
  const said = await response.json().catch(() => ({ error: `The server answered with status ${response.status}.` }));
  throw new Failure(response.status, said);
}

export const call = async (path, body) => (await send(path, body)).json();

const MOST_BYTES = 23 * 2 ** 20; // base64 adds a third

export function encoded(file) {
  return new Promise((resolve, reject) => {
    if (file.size > MOST_BYTES) return reject(new Failure(413, { error: "The file is over 23 MiB. Split it." }));
    const reader = new FileReader();
    reader.onload = () => resolve(file.size ? reader.result.slice(reader.result.lastIndexOf(",") + 1) : "");
    reader.onerror = () => reject(new Failure(400, { error: "The file has changed or moved. Choose it again." }));
    reader.readAsDataURL(file);
  });
}

export async function* jsonLines(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const lines = (rest + piece.value).split("\n");
    rest = lines.pop();
    yield* lines.map((line) => JSON.parse(line));
  }
}
