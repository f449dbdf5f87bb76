from fedknn import hangup


def main() -> None:
    hangup.hold()
    from site_agent import cli

    cli.main()


if __name__ == "__main__":
    main()
