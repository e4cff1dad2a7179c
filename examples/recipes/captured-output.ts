import { within } from 'context-decorators';
import { redirectStderr, redirectStdout } from 'context-decorators/node';

export async function outputOf(work: () => Promise<void>): Promise<string> {
  let output = '';
  const collect = (text: string) => (output += text);
  await within([redirectStdout(collect), redirectStderr(collect)], work);
  return output;
}

export function silently(work: () => void): void {
  within([redirectStdout(null), redirectStderr(null)], work);
}
