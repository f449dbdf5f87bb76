// A file that the user has chosen, and what the server made of it.
//
// Chromium fires no `change` when the path that an input holds is chosen again, though the file may have been edited.
// So the input is given an empty stand-in of the same name, and every choice is then a change.

import { Failure, encoded } from "./api.js";
import { byId } from "./dom.js";

const CHANGED = "The file has changed or moved since you chose it. Choose it again.";

export class ChosenFile {
  file = null;
  /** What `examine` gave, or why it failed. */
  found = null;
  failure = null;
  #content = null;
  #looking = null;

  /** `examine` takes the file's content in base64. `show` is called whenever `found` or `failure` may have changed. */
  constructor(id, examine, show) {
    Object.assign(this, { id, examine, show });
  }

  /** Takes what the input holds now. */
  take() {
    const input = byId(this.id);
    this.file = input.files[0] ?? null;
    this.#content = this.file && encoded(this.file);
    if (this.file) {
      const standIn = new DataTransfer();
      standIn.items.add(new File([], this.file.name));
      input.files = standIn.files;
    }
    this.look();
  }

  clear() {
    byId(this.id).value = "";
    this.take();
  }

  look() {
    this.found = this.failure = null;
    this.show();
    const settle = (outcome) => {
      if (looking !== this.#looking) return;
      Object.assign(this, outcome);
      this.show();
    };
    const looking = this.#content?.then(this.examine).then((found) => settle({ found }), (failure) => settle({ failure }));
    return (this.#looking = looking);
  }

  /** Makes sure that `found` is of the file as it is now. Throws a failure that is no fault of the file. */
  async check() {
    await this.#looking;
    if (!this.file) return;
    if (this.failure && !this.failure.isOfInput) await this.look();
    if (this.failure && !this.failure.isOfInput) throw this.failure;
    // A browser refuses to read a file that was saved after it was chosen.
    const unchanged = await this.file.arrayBuffer().then(() => true, () => false);
    if (!unchanged) Object.assign(this, { found: null, failure: new Failure(400, { error: CHANGED }) });
  }
}
