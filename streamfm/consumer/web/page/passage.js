// Comparing a text or a sequence: which of its parts occur, and in which records.

import {
  abridged,
  button,
  element,
  explained,
  hitItem,
  note,
  number,
  percent,
  plural,
  state,
  summary,
  visible,
} from "./elements.js";
import { groupsPanel } from "./groups.js";
import { actions } from "./saving.js";
import { Failure, index } from "./server.js";

const HITS_OF_A_PART = 3;
const PARTS_AT_ONCE = 20;
const MOST_ROWS = 10_000; // in one reply
const MOST_TEXT = 700_000; // bytes of context in one reply, which leaves room for names and fields

/** A sequence without the header, the numbers and the spaces that it may be pasted with. */
function cleaned(pasted) {
  if (index.isText) return pasted.toWellFormed();
  const sequence = pasted.replace(/^\s*>.*/, "");
  if (/^\s*>/m.test(sequence)) {
    throw new Failure(400, "this holds several sequences; paste one at a time");
  }
  return sequence.replace(/[\s\d]/g, "");
}

/** Cuts a text at positions in its UTF-8, each moved back to the start of its character. */
function cutter(text) {
  const bytes = new TextEncoder().encode(text);
  const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
  const whole = (at) => ((bytes[at] & 0xc0) === 0x80 ? whole(at - 1) : at);
  const cut = (start, end) => decoder.decode(bytes.subarray(whole(start), whole(end)));
  return { cut, size: bytes.length };
}

/** Gives each part its first hits, with as much detail as one reply holds. */
async function addHits(search, message, parts) {
  const extras = { ...index.details };
  const total = (most, weigh) =>
    parts.reduce((sum, part) => sum + Math.min(part.count, most) * weigh(part), 0);
  const fits = (most) =>
    total(most, () => 1) <= MOST_ROWS &&
    total(most, (part) => part.end - part.start + 2 * (extras.context ?? 0)) <= MOST_TEXT;
  if (!fits(1)) delete extras.context;
  const max_hits = fits(HITS_OF_A_PART) ? HITS_OF_A_PART : 1;
  const byStart = new Map(parts.map((part) => [part.start, part]));
  for (const row of (await search.ask({ ...message, ...extras, max_hits })).matches) {
    byStart.get(row.start).rows.push(row);
  }
}

/** The text with its parts marked, and a strip that shows all of it at a glance. */
function overview(parts, { cut, size }, choose) {
  const text = element("p.passage.indexed", {
    dir: "auto",
    tabIndex: 0,
    ariaLabel: `Your ${index.noun}`,
  });
  const strip = element("div.strip", { ariaHidden: "true" });
  let reached = 0;
  let covered = 0;
  let isOther = false; // parts that touch get different shades
  for (const part of parts) {
    isOther = reached > 0 && part.start <= reached && !isOther;
    const start = Math.max(part.start, reached);
    const shared = { onclick: () => choose(part), title: plural(part.count, "hit") };
    part.mark = element(isOther ? "mark.other" : "mark", shared, visible(cut(start, part.end)));
    part.block = element(isOther ? "span.other" : "span", shared);
    part.block.style.left = `${(100 * start) / size}%`;
    part.block.style.width = `${(100 * (part.end - start)) / size}%`;
    text.append(element("span", visible(cut(reached, start))), part.mark);
    strip.append(part.block);
    covered += part.end - start;
    reached = part.end;
  }
  text.append(element("span", visible(cut(reached, size))));
  return { card: element("div.card.overview", strip, text), covered };
}

function partItem(search, part, { cut }, choose) {
  const text = cut(part.start, part.end);
  const length = part.end - part.start;
  const label = index.isText
    ? plural([...text].length, "character")
    : `${plural(length, index.symbol)}, ${number(part.start + 1)}–${number(part.end)}`;
  const hits = part.rows.map((row) =>
    hitItem({ ...row, start: row.record_start, end: row.record_start + length }),
  );
  const findAll = () => search.findInstead(text);
  const mayFindAll = hits.length > 0 && hits.length < part.count && !/[\r\n]/.test(text);
  return element(
    "li.card.part",
    { tabIndex: -1 },
    element(
      "h3",
      button(".link", label, () => choose(part, part.mark)),
      element("span.place", plural(part.count, "hit")),
      mayFindAll && button(".link.end", "Find all", findAll),
    ),
    !("match" in (part.rows[0] ?? {})) &&
      element("p.excerpt.indexed", element("mark", abridged(text))),
    element("ol.hits", hits),
  );
}

/** The parts of the search's text that occur, as an element. */
export async function comparePassage(search) {
  const { q, words, ...options } = search.values;
  const units = words ? { words, whole_words: true } : {};
  const message = { op: "matches", pattern: cleaned(q), ...options, ...units };
  const least = plural(options.min_length, words ? "word" : index.symbol);
  let text, matches;
  try {
    [text, { matches }] = await Promise.all([
      search.normalized(message.pattern),
      search.ask(message),
    ]);
  } catch (error) {
    if (!error.hasTooManyRows) throw error;
    const advice = `More than ${number(MOST_ROWS)} parts of ${least} occur. Ask for longer parts.`;
    return state("error", "Too many parts to show", element("p", advice));
  }
  const cuts = cutter(text);
  if (matches.length === 0) {
    const length = words ? (text.match(/[\p{L}\p{M}\p{N}_]+/gu) ?? []).length : cuts.size;
    const isForeign =
      index.alphabet === "dna" && text.replace(/[ACGTU]/gi, "").length > text.length / 2;
    let advice = `No part of ${least} or more is in the index. Try shorter parts.`;
    if (length < options.min_length)
      advice = `The ${index.noun} is shorter than ${least}. Ask for shorter parts.`;
    if (isForeign) advice = "This index holds DNA, and most of these letters are not bases.";
    return state("nothing", "No part occurs", element("p", advice));
  }

  const parts = matches.map((match) => ({ ...match, rows: [] }));
  let remark =
    index.count_only && "This index can only count, so it cannot say where the parts are.";
  try {
    if (!remark) await addHits(search, message, parts);
  } catch (error) {
    if (error.status !== 400 && error.status !== 504) throw error;
    remark = ["The parts' records cannot be shown. ", explained(error)];
  }

  const unlisted = parts.toSorted((a, b) => b.end - b.start - (a.end - a.start));
  const list = element("ol.parts");
  const more = button("", "Show more parts", () => listMore().item.focus());
  const footer = element("div.footer", more);
  let chosen;

  function listMore(some = unlisted.splice(0, PARTS_AT_ONCE)) {
    for (const part of some) list.append((part.item = partItem(search, part, cuts, choose)));
    footer.hidden = unlisted.length === 0;
    return some[0];
  }

  /** Singles a part out in the strip, the text and the list, and goes to one of those. */
  function choose(part, target) {
    if (!part.item) listMore(unlisted.splice(unlisted.indexOf(part), 1));
    for (const key of ["mark", "block", "item"]) {
      chosen?.[key].classList.remove("chosen");
      part[key].classList.add("chosen");
    }
    chosen = part;
    if (!target) part.item.focus({ preventScroll: true });
    (target ?? part.item).scrollIntoView({ block: target ? "center" : "nearest" });
  }

  listMore();
  const { card, covered } = overview(parts, cuts, choose);
  const { min_length: k, ...shared } = message;
  const groups = groupsPanel(
    search,
    { ...shared, op: "screen", k },
    {
      caption: `How much of your ${index.noun} each group holds, counted in windows of ${least}.`,
      measure: (row) => [row.found / row.windows, percent(row.found / row.windows)],
    },
  );
  const rows = () =>
    parts.flatMap(({ start, end, count, rows }) =>
      (rows.length > 0 ? rows : [{}]).map((row) => ({
        part: cuts.cut(start, end),
        start,
        end,
        count,
        ...row,
      })),
    );
  return element(
    "div",
    summary(
      `${percent(covered / cuts.size)} of this ${index.noun} occurs`,
      `in ${plural(parts.length, "part")} of at least ${least}` +
        (text === message.pattern ? "" : ", shown as the index normalises it"),
      actions(message, rows),
    ),
    card,
    remark && note(remark),
    element("div.columns", element("div", list, footer), groups),
  );
}
