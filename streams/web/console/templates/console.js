// The console works without this script, which only spares waiting and reloading.
for (const input of document.querySelectorAll("input[data-limit]")) {
  input.addEventListener("change", () => {
    const size = [...input.files].reduce((sum, file) => sum + file.size, 0);
    input.setCustomValidity(size > input.dataset.limit ? input.dataset.tooLarge : "");
    input.reportValidity();
  });
}

async function follow(bar) {
  try {
    const answer = await fetch("progress" + location.search);
    const task = answer.ok && (await answer.json());
    if (!task || task.ended) return location.reload();
    if (task.total) bar.value = task.done / task.total;
    else bar.removeAttribute("value");
    const step = document.querySelector("#step");
    if (step.textContent !== task.step) step.textContent = task.step;
  } catch {
    document.querySelector("#away").hidden = false;
  }
  setTimeout(follow, 400, bar);
}

document.querySelectorAll("progress").forEach(follow);
