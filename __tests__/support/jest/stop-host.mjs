export default function stopHost() {
  return globalThis.sharedServersHost.stop();
}
