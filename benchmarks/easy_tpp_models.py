"""EasyTPP's models, trained through its public interface, on minibatches of similar length."""

import numpy as np

TYPES, WIDTH, BATCH_SIZE = 22, 32, 32


class Peer:
    """`users` are pairs of times and types. Each user's first event is given, and has no tail."""

    def __init__(self, name, users, learning_rate):
        import easy_tpp.model
        import torch
        from easy_tpp.config_factory import ModelConfig

        torch.manual_seed(0)
        logs = np.log(np.concatenate([np.diff(times) for times, _ in users]))
        specs = {"num_mix_components": 8} if name == "IntensityFree" else {"P": WIDTH}
        sizes = {"num_event_types": TYPES, "num_event_types_pad": TYPES + 1}
        config = ModelConfig(hidden_size=WIDTH, event_pad_index=TYPES, model_specs=specs, **sizes)
        config.set("mean_log_inter_time", logs.mean())
        config.set("std_log_inter_time", logs.std())
        self.model, self.batches = getattr(easy_tpp.model, name)(config), padded(users)
        self.optimizer = torch.optim.Adam(self.model.parameters(), learning_rate)
        self.random = np.random.default_rng(0)

    def epoch(self):
        import torch

        self.model.train()
        for index in self.random.permutation(len(self.batches)):
            loss, count = self.model.loglike_loss(**self.batches[index])
            self.optimizer.zero_grad()
            (loss / count).backward()
            torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
            self.optimizer.step()

    def score(self, batches):
        """The log-likelihood for each event."""
        import torch

        self.model.eval()
        with torch.no_grad():
            losses, counts = np.array([self.model.loglike_loss(**x) for x in batches], float).T
        return -losses.sum() / counts.sum()


def padded(users):
    from easy_tpp.config_factory import DataSpecConfig
    from easy_tpp.preprocess import EventTokenizer

    spec = DataSpecConfig(num_event_types=TYPES, pad_token_id=TYPES, padding_side="right")
    tokenizer, users = EventTokenizer(spec), sorted(users, key=lambda user: len(user[0]))

    def batch(users):
        columns = {
            "time_seqs": [times.tolist() for times, _ in users],
            "time_delta_seqs": [np.diff(times, prepend=times[0]).tolist() for times, _ in users],
            "type_seqs": [types.tolist() for _, types in users],
        }
        return tokenizer.pad(columns, padding="longest", return_tensors="pt")

    return [batch(users[first : first + BATCH_SIZE]) for first in range(0, len(users), BATCH_SIZE)]


def trained(name, train, validation, test, most_epochs, learning_rate, patience=10):
    """The epochs taken, and the validation and test scores after the best of them."""
    peer, held_out, scores = (
        Peer(name, train, learning_rate),
        (padded(validation), padded(test)),
        [],
    )
    while len(scores) < most_epochs and (
        not scores or scores.index(max(scores)) + patience >= len(scores)
    ):
        peer.epoch()
        scores.append(tuple(map(peer.score, held_out)))
    return len(scores), *max(scores)
