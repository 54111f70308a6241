// Making elements and wording numbers. Text only ever enters the page as text nodes.
"use strict";

const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function tableOf([head, ...rows]) {
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  const body = element("tbody", "", ...rows.map((cells) => row("td", cells)));
  return element("table", "", element("thead", "", row("th", head)), body);
}

// Writing the same text again would undo a selection, and make a screen reader repeat it.
function setText(node, text, className) {
  if (node.textContent !== text) node.textContent = text;
  if (className !== undefined) node.className = className;
}

function number(value, digits) {
  const exact = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  const options = digits === undefined ? { maximumSignificantDigits: 7 } : exact;
  return value == null ? "-" : value.toLocaleString("en-US", options);
}

const percent = (value, digits) => (value == null ? "-" : `${number(100 * value, digits)}%`);

function duration(seconds) {
  if (seconds == null || seconds > 1e9) return "-";
  if (seconds < 90) return `${number(seconds, seconds < 10 ? 1 : 0)} s`;
  return seconds < 5400 ? `${number(seconds / 60, 0)} min` : `${number(seconds / 3600, 1)} h`;
}

const instant = (iso) => `${iso.slice(0, 10)} ${iso.slice(11, 19)} UTC`;

// Storage can be forbidden, as it is for some pages opened from a file.
function remembered(storage, key, value) {
  try {
    if (value !== undefined) window[storage].setItem(`volfeed.${key}`, value);
    return window[storage].getItem(`volfeed.${key}`);
  } catch {
    return value ?? null;
  }
}
