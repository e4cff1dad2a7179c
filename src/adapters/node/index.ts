export { patchedEnv } from './patched-env.js';
export { redirectStderr, redirectStdout } from './redirect.js';
export { tempDir, tempFile } from './temp.js';
export { workingDirectory } from './working-directory.js';
