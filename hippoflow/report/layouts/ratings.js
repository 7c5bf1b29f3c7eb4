// The ratings: those of ratings.tsv when the page was written, and the edits that this browser keeps.
// A rating is [judgement, comment]. An edit holds the rating `now`, and what it was made against:
// the table's `version`, its rating there (`base`), the scan's `result`, and what was last `saved`.
"use strict";

class Ratings {
  constructor(study) {
    this.study = study;
    this.inTable = new Map(study.ratings);
    this.results = new Map(study.scans.map((scan) => [scan.name, scan.result]));
    // All pages from files may share one storage, so each study's edits are under its folder.
    this.key = `hippoflow review ${new URL(".", location.href).href}`;
    this.edits = new Map();
    this.isKept = true;
    this.change(() => {
      for (const [name, edit] of this.edits) {
        const undoesSaved = this.applies(name) && !Ratings.same(edit.now, edit.saved ?? edit.now);
        if (Ratings.same(edit.now, this.stored(name)) && !undoesSaved) this.edits.delete(name);
      }
    });
  }

  static same(one, other) {
    return JSON.stringify(one) === JSON.stringify(other);
  }

  // A comment as hippoflow will read it back.
  static tidy(comment) {
    const text = comment.replace(/[\0-\x08\x0b-\x1f\x85\u200b\ufeff]/g, "").trim();
    return /^(n\/a|na|nan|#n\/a|null|-)$/i.test(text) ? "" : text;
  }

  // A cell as hippoflow writes it: what a spreadsheet would run gets an apostrophe.
  static cell(text) {
    const safe = /^'*[=+\-@]/.test(text) && isNaN(text) ? `'${text}` : text || "n/a";
    return /["\t\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
  }

  read() {
    try {
      if (this.isKept) this.edits = new Map(JSON.parse(localStorage.getItem(this.key)));
    } catch {
      this.isKept = false;
    }
  }

  // Reads first, since another tab may have the same study open.
  change(action) {
    this.read();
    action();
    try {
      localStorage.setItem(this.key, JSON.stringify([...this.edits]));
    } catch {
      this.isKept = false;
    }
  }

  stored(name) {
    return this.inTable.get(name) ?? ["", ""];
  }

  // An edit never overrules what happened after it. A new table should hold what was last saved.
  applies(name) {
    const edit = this.edits.get(name);
    if (!edit || (this.results.has(name) && this.results.get(name) !== edit.result)) return false;
    const expected = edit.saved ?? edit.base;
    return edit.version === this.study.version || Ratings.same(this.stored(name), expected);
  }

  get(name) {
    return this.applies(name) ? this.edits.get(name).now : this.stored(name);
  }

  edit(name, now) {
    const earlier = this.edits.get(name);
    const saved = this.applies(name) ? earlier.saved : undefined;
    const result = this.results.has(name) ? this.results.get(name) : earlier.result;
    this.edits.set(name, { now, saved, result, base: this.stored(name), version: this.study.version });
  }

  set(name, { judgement, comment }) {
    this.change(() => {
      const old = this.get(name);
      this.edit(name, [judgement ?? old[0], Ratings.tidy(comment ?? old[1])]);
    });
  }

  conflicts() {
    return [...this.edits].filter(([name]) => !this.applies(name));
  }

  resolve(keepMine) {
    this.change(() => {
      for (const [name, { now }] of this.conflicts()) {
        const isVoid = now[0] === "accept" && this.results.get(name) === null;
        if (keepMine && !isVoid) this.edit(name, now);
        else this.edits.delete(name);
      }
    });
  }

  // How many ratings differ from those last saved, and from those in the table.
  pending() {
    const own = [...this.edits].filter(([name]) => this.applies(name));
    return {
      unsaved: own.filter(([, edit]) => !Ratings.same(edit.now, edit.saved ?? edit.base)).length,
      unused: own.filter(([name, edit]) => !Ratings.same(edit.now, this.stored(name))).length,
    };
  }

  // The whole table: every row and column that it had, then a row for each other scan.
  save() {
    this.change(() => {
      for (const [name, edit] of this.edits) {
        if (this.applies(name)) Object.assign(edit, { saved: edit.now, version: this.study.version });
      }
    });
    const { columns, rows } = this.study;
    const listed = new Set(rows.map(([name]) => name));
    const edited = [...this.edits.keys()].filter((name) => this.applies(name));
    const added = [...new Set([...this.results.keys(), ...edited])]
      .filter((name) => !listed.has(name))
      .sort(new Intl.Collator("en", { numeric: true }).compare)
      .map((name) => [name, ...columns.slice(1).fill("")]);
    const lines = [...rows, ...added].map(([name, ...cells]) => {
      this.get(name).forEach((value, index) => {
        if (value !== this.stored(name)[index]) cells[index] = value;
      });
      return [name, ...cells];
    });
    return [columns, ...lines].map((line) => `${line.map(Ratings.cell).join("\t")}\n`).join("");
  }
}
