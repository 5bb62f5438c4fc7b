// The only script. Without it the button stays hidden, and the browser's own Print still works.
for (const button of document.querySelectorAll("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => window.print());
}
