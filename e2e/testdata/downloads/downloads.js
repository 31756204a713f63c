// Downloads from each of the sites that follow the # in the page's address, and keeps nothing.
for (const site of location.hash.slice(1).split(",")) {
  fetch(`https://${site}/`).then((response) => response.body.pipeTo(new WritableStream()));
}
