/**
 * Before Node 24, each promise pays for every `AsyncLocalStorage` that its process has ever used, and a worker runs
 * dozens of test files. This disables a file's storages when the file ends.
 */
const { AsyncLocalStorage } = require('node:async_hooks');
const { TestEnvironment } = require('jest-environment-node');

const used = new Set();
const enable = AsyncLocalStorage.prototype._enable;
if (enable) {
  AsyncLocalStorage.prototype._enable = function () {
    used.add(this);
    enable.call(this);
  };
}

module.exports = class extends TestEnvironment {
  async teardown() {
    for (const storage of used) storage.disable();
    used.clear();
    await super.teardown();
  }
};
