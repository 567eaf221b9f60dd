// The panel that shows how a result divides over the values of a field.

import { button, element, explained, note, number, value, waiting } from "./elements.js";
import { index } from "./server.js";

const FIRST_GROUPS = 8;
const MORE_GROUPS = 100;

/** The test that keeps only the records of one group. */
export const testFor = (field, group) => `${field}=${group.replace(/[*?[=<>]/g, "[$&]")}`;

/**
 * The panel, or nothing if the index has no fields.
 *
 * `measure` gives a row's share of the bar and its label. With `pick`, a group is a button.
 * One that `isCostly` waits until it is asked for.
 */
export function groupsPanel(search, message, { caption, measure, pick, isCostly }) {
  if (index.fields.length === 0) return null;
  const body = element("div");
  const onchange = () => {
    search.choose("by", choice.value);
    load();
  };
  const choice = element(
    "select",
    { ariaLabel: "Field to group by", onchange },
    index.fields.map((field) => element("option", { value: field }, field)),
  );
  const own = index.fields.find((field) => field !== "record" && field !== "file");
  choice.value = index.fields.includes(search.by) ? search.by : (own ?? "record");

  function item(row, rows) {
    const [share, label] = measure(row, rows);
    const bar = element("span.fill");
    bar.style.width = `${100 * share}%`;
    const name = row.group === "" ? element("em", "no value") : value(row.group);
    const contents = [
      element("span.name", name),
      element("span.amount", label),
      element("span.bar", bar),
    ];
    const isTestable = !/[<>=]|[! ]$/.test(choice.value); // or the name would run into the operator
    if (!pick || !isTestable) return element("li", element("div.group", contents));
    return element(
      "li",
      button(".group", contents, () => pick(choice.value, row.group)),
    );
  }

  function show(rows, shown) {
    const rest = rows.length - shown;
    const more = () => {
      show(rows, shown + MORE_GROUPS);
      body.querySelectorAll("button.group")[shown]?.focus();
    };
    const list = element(
      "ol",
      rows.slice(0, shown).map((row) => item(row, rows)),
    );
    body.replaceChildren(
      element(
        "div",
        list,
        rest > 0 && button(".link", `${number(rest)} more`, more),
        note(caption),
      ),
    );
  }

  async function load() {
    const by = choice.value;
    body.replaceChildren(waiting("Counting…"));
    try {
      const { groups } = await search.ask({ ...message, by });
      const rows = groups.filter((row) => (row.count ?? row.found) > 0);
      if (by !== choice.value) return;
      if (rows.length > 0) show(rows, FIRST_GROUPS);
      else body.replaceChildren(note("No group has any."));
    } catch (error) {
      const why = error.hasTooManyRows
        ? "This field has too many groups to show."
        : explained(error);
      if (by === choice.value) body.replaceChildren(note(why));
    }
  }

  if (isCostly)
    body.append(
      button("", "Count by group", load),
      note("With so many hits, this may take a while."),
    );
  else load();
  return element("aside.card.groups", element("h3", element("label", "By ", choice)), body);
}
