// Preloaded into server-everything, which would bind every address and not say which port it got.
const { Server } = require("node:net");

const listen = Server.prototype.listen;
Server.prototype.listen = function (port, ...rest) {
  this.once("listening", () => {
    console.log(JSON.stringify({ message: "listening", port: this.address().port }));
  });
  const callbacks = rest.filter((argument) => typeof argument === "function");
  return listen.call(this, Number(port), "127.0.0.1", ...callbacks);
};
