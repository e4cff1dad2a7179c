import { ExitStack, within } from 'context-decorators';
import { patchedEnv, tempDir, workingDirectory } from 'context-decorators/node';

export function inScratchHome<Result>(work: () => Promise<Result>): Promise<Result> {
  return within(new ExitStack(), (stack) => {
    const folder = stack.enterContext(tempDir({ prefix: 'home-' }));
    stack.enterContext(workingDirectory(folder));
    stack.enterContext(patchedEnv({ HOME: folder }));
    return work();
  });
}
